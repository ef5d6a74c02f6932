from benchmarks.papers import lowrank, ppca, saem
from benchmarks.shared import ROOT

OPENING = """# The papers' experiments, repeated

`python -m benchmarks.papers` writes this page. Each claim stands beside our result, those that do not hold
included. Where a paper gives a claim in words, the threshold after "say" is ours. `GaussianImputer` is
told which columns are MNAR, with its check off, as the papers' methods are.

All three papers also study the Traumabase registry. It is not public, so those results are not repeated.
"""

page = "\n".join([OPENING, lowrank.section(), ppca.section(), saem.section()])
(ROOT / "docs" / "papers.md").write_text(page, "utf-8")
