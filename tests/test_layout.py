import pkgutil
import subprocess
import sys

import pytest

from pyro_clpf import CLPF, load, save
from tests.helpers import ragged
from tests.test_storage import FIXTURES


def test_imports_point_down(request):
    program = "from importlinter.cli import lint_imports; raise SystemExit(lint_imports(no_cache=True))"
    done = subprocess.run([sys.executable, "-c", program], cwd=request.config.rootpath, capture_output=True, text=True)
    assert done.returncode == 0 and "1 kept" in done.stdout, done.stdout


@pytest.mark.parametrize("path", ["config.Options", "sizes.Limits", "data.cells.Parsing"])
def test_paths_that_a_release_documented(path):
    module, _, name = f"pyro_clpf.{path}".rpartition(".")
    assert pkgutil.resolve_name(f"{module}:{name}").__name__ == name


@pytest.mark.parametrize(
    ("family", "switch"),
    [
        ("trend", {"trend": True}),
        ("reverting", {"trend": False}),
        ("equation", {"base": "autoregressive"}),
        ("anchors", {"anchored": True}),
        ("factors", {"factors": 2}),
    ],
)
@pytest.mark.usefixtures("rough")
def test_a_name_and_a_switch_give_the_same_model(family, switch, tmp_path):
    named, switched = (CLPF.from_data(ragged(), seed=0, **options) for options in ({"family": family}, switch))
    save(switched, tmp_path / "model")
    assert named.config == switched.config and named.family == load(tmp_path / "model").family == family


def test_old_files_know_their_family():
    found = [load(FIXTURES / f"model-v{version}.safetensors").family for version in (1, 2, 3)]
    assert found == ["reverting", "anchors", "trend"]


def test_two_families_or_an_unknown_one_are_refused():
    with pytest.raises(ValueError, match="both cycle and trend"):
        CLPF.from_data(ragged(), family="cycle", trend=True)
    with pytest.raises(ValueError, match="family is 'spline'. Choose among"):
        CLPF.from_data(ragged(), family="spline")
