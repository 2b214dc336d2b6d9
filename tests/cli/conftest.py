import collections

import pytest

from obmps_plugin._cli.main import main

Run = collections.namedtuple("Run", ["code", "out", "err"])


@pytest.fixture
def obmps(capsys, tmp_path, monkeypatch):
    """Run a command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        return Run(main(line.split()), *capsys.readouterr())

    return run
