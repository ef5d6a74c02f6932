"""A command replaces only an output of its own kind, and says where it wrote."""

import shutil

import pytest

from expectations.errors import ExtractError, UsageError
from tasks.demo import write_demo
from tests.direct import run
from tests.helpers import QUICK, backdate, registry
from tests.stages import analysed


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return analysed(tmp_path_factory.mktemp("outputs"), registry(n=100), QUICK, outcome="died")


@pytest.fixture
def extract(release):
    return release.parents[2] / "extract.parquet"


@pytest.mark.parametrize("other", ["other.csv", "notes", "mine.parquet", "imputed.parquet"])
def test_no_other_file_is_replaced_by_a_table(mnar, release, extract, tmp_path, other):
    originals = {"mine.parquet": extract, "imputed.parquet": release / "imputed.parquet"}
    before = shutil.copy(
        originals.get(other, release / "manifest.json"), tmp_path / other
    ).read_bytes()
    with pytest.raises(UsageError, match=other):
        run("score", extract, release, tmp_path / other)
    assert mnar("check", extract, "--to", tmp_path / other).code == 2
    assert (tmp_path / other).read_bytes() == before


@pytest.mark.slow
def test_each_replaces_its_own_and_not_the_others(mnar, release, extract, tmp_path):
    scored, seen, draws = (tmp_path / name for name in ("a.parquet", "b.parquet", "c.csv"))
    for _ in range(2):
        assert run("score", extract, release, scored).path == scored
        for command, source, path in (("check", extract, seen), ("draws", release, draws)):
            ran = mnar(command, source, "--to", path)
            assert (ran.code, str(path) in ran.text.replace("\n", "")) == (0, True)
    assert mnar("check", extract, "--to", scored).code == 2
    for path in (seen, tmp_path / "new.csv"):
        with pytest.raises(UsageError):
            run("score", extract, release, path)
    draws.write_text("patient,age\n1,50\n")
    assert mnar("draws", release, "--to", draws).code == 2
    assert draws.read_text() == "patient,age\n1,50\n"


@pytest.mark.parametrize(
    "name", ["trauma.parquet", "trauma.toml", "comparison.parquet", "comparison.html"]
)
def test_nor_by_the_demo_or_a_comparison(extract, tmp_path, name):
    shutil.copy(extract, tmp_path / name)
    with pytest.raises(UsageError, match=name):
        write_demo(tmp_path) if name.startswith("trauma") else run("compare", extract, tmp_path)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [extract.read_bytes()]


def test_the_demo_replaces_its_own(tmp_path):
    assert write_demo(tmp_path) == write_demo(tmp_path)


def test_a_file_of_the_users_called_latest_is_kept(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/latest").write_text("my notes")
    analysed(tmp_path, registry(n=60), QUICK)
    assert [path.read_text() for path in tmp_path.glob("out/set-aside-*")] == ["my notes"]


def test_the_refusal_counts_rows_as_it_says(tmp_path):
    table = registry(n=60)
    table.loc[10, "patient"] = table.loc[0, "patient"]
    table.to_csv(path := tmp_path / "x.csv", index=False)
    with pytest.raises(ExtractError):
        run("refresh", backdate(path), tmp_path / "out", id="patient")
    page, lines = (
        next(tmp_path.glob("out/rejected/*/report.html")).read_text(),
        path.read_text().splitlines(),
    )
    assert "Rows 2, 12." in page
    assert lines[2 - 1][:6] == lines[12 - 1][:6]
    assert "header included" in page
    assert "from 0" not in page
