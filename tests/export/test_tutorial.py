"""The tutorial's commands, as they stand in the manual, lead to the output that it shows."""

import os
import sys
from pathlib import Path

import pytest

from scripts.benchmarks.c_runner import call
from scripts.renew_pictures import code_blocks, run_page

PAGE = Path(__file__).parents[2] / "docs" / "board-tutorial.md"


@pytest.mark.toolchains
def test_from_csv_files_to_the_emulated_board(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    run_page(PAGE)
    (tmp_path / "firmware").mkdir()
    (tmp_path / "firmware" / "main.c").write_text(*code_blocks(PAGE, "c"))
    printed = call(["bash", "-e", "-c", "\n".join(code_blocks(PAGE, "sh"))], tmp_path)
    assert "The self-test passed." in printed
    assert code_blocks(PAGE, "text")[0] in printed
