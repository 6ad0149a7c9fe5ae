import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from benchmarks.papers.campaign import Campaign

ROOT = Path(__file__).parents[2]


def papers(*arguments):
    command = [sys.executable, "-m", "benchmarks.papers", *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)


def test_a_campaign_resumes_with_the_jobs_that_had_not_finished(tmp_path):
    calls, broken = [], {3}

    def power(base, exponent):
        if base in broken:
            raise ArithmeticError
        calls.append((base, exponent))
        return base**exponent

    with ThreadPoolExecutor(1) as executor:
        campaign = Campaign(executor, tmp_path, store=tmp_path / "store")
        with pytest.raises(ArithmeticError):
            campaign.map(power, [(2,), (3,)], 2)
        broken.clear()
        assert campaign.map(power, [(2,), (3,)], 2) == {(2,): 4, (3,): 9}
        assert campaign.map(power, [(2,)], 3) == {(2,): 8}
    assert calls == [(2, 2), (3, 2), (2, 3)]


def test_the_command_draws_every_figure_of_the_manual(tmp_path):
    table = np.random.default_rng(0).standard_normal((35, 9))
    table[:30, 0] = np.sign(table[:30, 0])
    np.savetxt(tmp_path / "mine.txt", table)
    run = papers("--iterations", 2, "--workers", 2, "--libsvm", tmp_path, "--figures", tmp_path)
    assert run.returncode == 0, run.stderr
    assert "| mine |" in run.stdout
    manual = (ROOT / "docs/figures").glob("*.png")
    shown = {path.name for path in manual if not path.name.startswith("example_")}
    only_full = {"tr_sqp_storm_random_starts.png"}
    assert {path.name for path in tmp_path.glob("*.png")} == shown - only_full


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["newton"], "unknown method 'newton'"),
        (["--iterations", "0"], "not a whole number above zero"),
        (["--libsvm", "no_such_folder"], "not a folder of .txt tables"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    run = papers(*arguments)
    assert run.returncode == 2
    assert words in run.stderr
