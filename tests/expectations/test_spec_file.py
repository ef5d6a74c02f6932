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
    with pytest.raises(SpecError, match=r"(?s)model\.folds.*otucome.*'outcome'"):
        load_spec(tmp_path / "spec.toml")


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("a = " + "[" * 5000 + "]" * 5000, "10 levels"),
        ("a = " + "{b = " * 5000 + "1" + "}" * 5000, "10 levels"),
        ("a." * 5000 + "a = 1", "10 levels"),
        ("# " + "x" * 5_000_000, "5 MB"),
        ("[model]\nfolds = " + "9" * 5000, "TOML"),
        ("[columns.a]\napplies_if = 'a > 1'", r"circular.*\ba\b"),
        ("[columns.a]\napplies_if = 'B > 1'\n[columns.b]\nformula = '2 * a'", "circular"),
        ("[columns.a]\napplies_if = 'b = 1'", "applies_if.*=="),
        ("[columns.a]\nformula = '1 + 1'", "formula.*column"),
        ("[columns.a]\nrole = 'predictor'\npredictor = false", "role.*predictor|predictor.*role"),
        ("[refresh]\nmax_minutes = 0", "max_minutes"),
    ],
    ids=lambda value: value[:24],
)
def test_a_spec_past_a_limit_or_at_odds_with_itself_is_refused(tmp_path, text, reason):
    (tmp_path / "spec.toml").write_text(text)
    with pytest.raises(SpecError, match=reason):
        load_spec(tmp_path / "spec.toml")


def test_brackets_in_text_and_comments_are_no_nesting(tmp_path):
    (tmp_path / "spec.toml").write_text(f"description = '{'[.' * 30}'  # {'{' * 30}")
    assert load_spec(tmp_path / "spec.toml").description == "[." * 30
