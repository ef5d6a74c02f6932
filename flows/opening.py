"""How a refresh and a comparison both begin: find the extract, read it, and check it."""

from dataclasses import dataclass

from expectations.spec import Spec
from expectations.suite import Finding
from flows.engine.step import Step
from tasks.dataset import Dataset
from tasks.ingest.arrival import Arrived, await_extract
from tasks.ingest.loading import Ingested, ingest_arrived
from tasks.ingest.request import Request
from tasks.partitions import PartitionStore
from tasks.quality.gate import check_dataset
from tasks.quality.meanings import understand


@dataclass(frozen=True)
class Opening:
    request: Request
    arrived: Arrived

    @classmethod
    def find(cls, extract: str, request: Request) -> "Opening":
        """Wait until the extract that a path or pattern means has finished arriving."""
        settle_seconds = (request.spec or Spec()).refresh.settle_seconds
        return cls(request, Step("Find the extract", await_extract)(extract, settle_seconds))

    def read_and_check(self, store: PartitionStore) -> tuple[Ingested[Dataset], list[Finding]]:
        """The extract, and the quality gate's findings. Stopping for them is left to the flow."""
        read = Step("Read the extract", ingest_arrived)
        sampled = read(self.arrived, self.request, store)
        ingested = Step("Find what the columns mean", understand)(sampled)
        return ingested, Step("Check its quality", check_dataset)(ingested.extract, ingested.notes)
