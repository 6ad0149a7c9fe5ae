import os
import re
import subprocess
import sys
from pathlib import Path

import casadi as ca
import pytest

import sqpbackend
from sqpbackend import ModelError, OptionError

PAGE = (Path(__file__).parents[2] / "docs" / "plugins.md").read_text()
DEFINITION, USE = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
(ENTRY_POINT,) = re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL)


def test_the_manuals_plugin_works_once_installed(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    source.mkdir()
    (source / "my_package.py").write_text(DEFINITION.split("sqpbackend.register_algorithm")[0])
    project = '[project]\nname = "my-package"\nversion = "1"\n'
    (source / "pyproject.toml").write_text(project + ENTRY_POINT)
    offline = ["--no-index", "--no-deps", "--no-build-isolation"]
    install = [sys.executable, "-m", "pip", "install", "-q", *offline, "--target", site, source]
    subprocess.run(install, check=True)
    script = f"import sqpbackend\n{USE}\nprint(solver.stats()['return_status'], end='')"
    environment = {**os.environ, "PYTHONPATH": str(site)}
    run = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert run.stdout.endswith(b"Solve_Succeeded"), run.stderr


def test_an_equality_only_plugin_refuses_limits_by_name():
    exec(DEFINITION, {"__name__": "plugin"})
    x = ca.SX.sym("x", 2)
    nlp = {"x": x, "f": ca.sumsqr(x), "g": x}
    solver = sqpbackend.nlpsol("S", "stosqp", nlp, {"algorithm": "projected"})
    with pytest.raises(ModelError, match=r"'projected'.*x\[1\] has a bound"):
        solver(lbx=[-ca.inf, 0], lbg=1, ubg=1)
    with pytest.raises(ModelError, match=r"g\[1\] is an inequality"):
        solver(lbg=1, ubg=[1, 2])


@pytest.mark.parametrize(
    ("name", "words"), [("ra_sqp", "belongs to"), ("a.b", "identifier"), ("mine", "subclass")]
)
def test_a_bad_registration_is_refused(name, words):
    with pytest.raises(OptionError, match=words):
        sqpbackend.register_algorithm(name, dict)
