"""Pasted commands keep users' text as text."""

import json
import shutil
import subprocess
import sys

import pytest

from fem_diffusion import shell

WORDS = [
    "plots $(touch MARKER)/s.toml",
    "it's",
    "a‘b’",
    "50%PATH%",
    "a&b|c^d",
    "`x` ; y",
    "Kärr,1",
    "@a",
    "a b\\",
    "a=1",
]
ECHO = "import json, sys; print(json.dumps(sys.argv[1:]))"


@pytest.mark.parametrize(
    ("program", "flag", "spell"),
    [("sh", "-c", shell.for_posix), ("pwsh", "-Command", lambda words: "& " + shell.for_powershell(words))],
)
def test_a_shell_hands_each_word_back(tmp_path, program, flag, spell):
    if not shutil.which(program):
        pytest.skip(f"{program} is absent")
    command = spell([sys.executable, "-c", ECHO, *WORDS])
    printed = subprocess.run([program, flag, command], cwd=tmp_path, capture_output=True, check=True).stdout
    assert json.loads(printed) == WORDS and not list(tmp_path.iterdir())


def test_windows_gets_one_line_if_both_its_shells_agree():
    assert shell.command_lines(["fit", "my plots & more\\s.toml"], windows=True) == 'fit "my plots & more\\s.toml"'
    _, powershell, cmd = shell.command_lines(["fit", "$a's %B%"], windows=True).split("\n")
    assert powershell.endswith("fit '$a''s %B%'") and cmd.endswith('fit "$a\'s "%"B"%')


def test_a_path_is_never_an_option():
    assert not shell.as_argument("-x/study.toml").startswith("-")
