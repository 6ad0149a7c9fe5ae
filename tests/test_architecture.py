import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "sqpbackend"


def test_the_folders_match_the_page_and_import_one_way():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
    levels = {name: level for level, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}
    files = [path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py"]
    parts = {path: path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in files}
    assert set(parts.values()) == set(levels)
    upward = [
        (str(path), used)
        for path, part in parts.items()
        for used in re.findall(r"from sqpbackend(?:\.| import )(\w+)", path.read_text())
        if used != part and levels[used] <= levels[part]
    ]
    assert upward == []
