"""Someone who has no sk-soft yet. What they install is the latest commit, not the working tree."""

import pytest
from support.command import SkSoft


@pytest.fixture
def user(base_env, binary, tmp_path):
    path = base_env["PATH"].removeprefix(f"{binary.parent}:")
    return SkSoft(base_env | {"PATH": path, "XDG_CACHE_HOME": str(tmp_path / "cache")}, tmp_path)
