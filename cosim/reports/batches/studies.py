"""`cosim.Campaign` and `cosim.Sweep`: stored batches that can show themselves."""

import dataclasses
import functools
import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from cosim.reports.batches import campaign_table, sweep_table
from cosim.reports.batches.stored import StoredBatch, read_columns
from cosim.results.columns import html_table
from cosim.results.formats import CAMPAIGN, SWEEP

if TYPE_CHECKING:
    import xarray


class Campaign(StoredBatch):
    """The result of `cosim.campaign`. `cosim.Campaign(folder)` opens a stored one."""

    summary_name = CAMPAIGN

    @property
    def pass_rate(self) -> float:
        """The share of the runs in which every requirement is `pass`."""
        return float(self.summary["pass_rate"])

    def _charts(self) -> Sequence[Any]:
        from cosim.reports.batches.campaign_report import campaign_charts

        return campaign_charts(self.summary, read_columns(self.folder))[0]

    def __repr__(self) -> str:
        return campaign_table.as_text(self.summary, self.folder)


@dataclass(frozen=True)
class Limit:
    """Where a search found that the design stops passing. Values are in SI units."""

    key: str
    passes: float | None
    """The nearest value whose run passed; None if none did, or if both ends agree."""
    fails: float | None
    """The nearest value beyond it, whose run fails or is undecided; None if both ends agree."""
    unit: str
    requirement: str | None
    """The one that breaks first; None if both ends agree, or if the run itself broke."""
    at: Mapping[str, float | str]
    """The values of the varied keys."""
    text: str

    def __str__(self) -> str:
        return self.text


class Sweep(StoredBatch):
    """The result of `cosim.sweep`. `cosim.Sweep(folder)` opens a stored one."""

    summary_name = SWEEP

    @functools.cached_property
    def limits(self) -> list[Limit]:
        """The limit that `find` came to at each point of the grid."""
        names = [field.name for field in dataclasses.fields(Limit)]
        return [Limit(*(entry[name] for name in names)) for entry in self.summary["limits"]]

    @property
    def exit_status(self) -> int:
        """As a campaign's. A search flies failing runs by design, so only its best one counts."""
        if not self.limits:
            return super().exit_status
        accepted = {"pass"} if self.strict else {"pass", "undecided"}
        return int(not all(accepted & set(e["verdicts"]) for e in self.summary["limits"]))

    def to_xarray(self) -> "xarray.Dataset":
        """Return the runs with a dimension for each varied key, or along `run` for a search."""
        if self.limits:
            return super().to_xarray()
        keys = [parameter["name"] for parameter in self.summary["parameters"]]
        return self._with_units(self.to_pandas().reset_index().set_index(keys).to_xarray())

    def _charts(self) -> Sequence[Any]:
        from cosim.reports.batches.sweep_report import sweep_charts

        return sweep_charts(self.summary)

    def __repr__(self) -> str:
        return sweep_table.as_text(self.summary, self.folder)

    def _repr_html_(self) -> str:
        lines = "<br>".join(map(html.escape, sweep_table.closing(self.summary, self.folder)))
        return f"{html_table(sweep_table.rows(self.summary))}<p>{lines}</p>"
