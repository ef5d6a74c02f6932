import pytest

from expectations.errors import SpecError
from expectations.spec import Spec
from expectations.spec_file import load_spec, spec_text
from tasks.demo import write_demo


def test_a_written_spec_reads_back_equal(tmp_path):
    spec = load_spec(write_demo(tmp_path)[1])
    (tmp_path / "again.toml").write_text(spec_text(spec), "utf-8")
    assert load_spec(tmp_path / "again.toml").columns == spec.columns
    assert Spec.model_validate(spec.as_json()) == spec


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_spec_saved_by_notepad(tmp_path, encoding):
    (tmp_path / "spec.toml").write_text('name = "Réa"', encoding)
    assert load_spec(tmp_path / "spec.toml").name == "Réa"


def test_every_problem_is_named_at_once(tmp_path):
    (tmp_path / "spec.toml").write_text("otucome = 'died'\n[model]\nfolds = 1")
    with pytest.raises(SpecError, match=r"(?s)model\.folds.*Did you mean 'outcome'"):
        load_spec(tmp_path / "spec.toml")
