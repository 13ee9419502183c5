import subprocess
import sys

import pytest

from jaxdescent.__main__ import main


def test_the_demo_prints_the_minima_and_the_time(capsys):
    main(["himmelblau", "--starts", "4096", "--method", "bfgs"])
    text = capsys.readouterr().out
    for expected in ("Minima (4)", "[3, 2]", "4,096 reached a minimum", "s for 4,096 starts"):
        assert expected in text


@pytest.mark.parametrize(
    ("argv", "message"),
    [
        (["himelblau"], "Did you mean 'himmelblau'"),
        (["--method", "bfsg"], "Did you mean 'bfgs'"),
        (["--starts", "0"], "--starts must be at least 1"),
        (["himmelblau", "-n", "3"], "fixed size"),
    ],
)
def test_mistakes_get_a_message_and_no_traceback(argv, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(argv)
    assert message in capsys.readouterr().err


def test_the_package_runs_as_a_command():
    command = [sys.executable, "-m", "jaxdescent", "--help"]
    assert "rastrigin" in subprocess.run(command, capture_output=True, text=True, check=True).stdout
