"""The base class of every stage. `protocols` has the abilities that only some stages have."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Generic, Literal, NamedTuple, TypeVar

from ...core.block import Array, Bad, Block
from ...core.layout import Layout
from ...core.settings import Settings
from ..geometry.head import Head
from .cascade import Cascade
from .protocols import StageCalibration, good_fields

Stream = Literal["clean", "fast"]
S = TypeVar("S", bound=Settings)


@dataclass(frozen=True)
class StageContext:
    """A stage's input layout, sampling rate, stream, head model and preceding stages."""

    layout: Layout
    rate: float
    stream: Stream = "clean"
    head: Head = field(default_factory=Head)
    upstream: Cascade = field(default_factory=Cascade)
    first_version: bool = False
    """`ChainSpec.first_version`."""


class StageStatus(NamedTuple):
    """What the user is told about a stage."""

    unmet_requirement: str | None = None
    """What the stage needs, and how to supply it. Until then it is skipped: blocks pass as is."""
    notes: Sequence[str] = ()
    """Remarks on the stage with this array and calibration."""


class Stage(ABC, Generic[S]):
    """One step of a chain. Its output never depends on how the input was cut into blocks.

    Blocks hold every channel of the layout as float64. A stage changes only field channels, and
    takes nothing from a row in `block.bad`; the chain zeroes those rows at its end.
    """

    name: ClassVar[str]
    settings_type: ClassVar[type[Settings]]
    version: ClassVar[int] = 1
    """It rises when the same settings, calibration and models come to give another filter."""
    is_temporal: ClassVar[bool] = False
    """True for a filter in time that treats all field channels alike, and so keeps patterns."""
    is_readout: ClassVar[bool] = False
    """True if the stage only adds channels, and leaves the field channels as they are."""
    is_time_varying: ClassVar[bool] = False
    """True if the stage is fitted anew in each window. Its response is then that of the latest."""
    invalidates_references: ClassVar[bool] = False
    """True if the stage alters primaries but not references, and by no single matrix.

    Later stages must then ignore the references.
    """

    def __init__(self, settings: S, context: StageContext) -> None:
        self.settings = settings
        self.context = context
        self.layout = context.layout
        """The layout of the output."""
        self.delay = 0
        """The most samples by which the output lags the input. Indices are never shifted."""
        self.hop = 1
        """The output grows only when the input reaches a multiple of this many samples."""
        self.revision = 0
        """The stage raises it with each new calibration or matrix, which outdates `PerMask`s."""

    @classmethod
    def supports(cls, settings: S, stream: Stream) -> bool:
        """Whether the stage has a form for this stream."""
        return True

    @classmethod
    def create(cls, settings: S, context: StageContext) -> "Stage[S]":
        """The stage for these settings. A method with several forms picks one here."""
        return cls(settings, context)

    @abstractmethod
    def process(self, block: Block) -> list[Block]:
        """Return the output that this block completes. The stage may reuse `block` for it."""

    def flush(self) -> list[Block]:
        """Return the output that is still buffered, at a gap or at the end."""
        return []

    def reset(self) -> None:
        """Forget the past samples, but not the calibration or the model."""

    @abstractmethod
    def response(self, frequency_hz: float, patterns: Array, bad: Bad = ()) -> Array:
        """Put (channels, k) patterns through the stage at one frequency, as it stands now."""

    def status(self) -> StageStatus:
        """Whether the stage can run now, and what else the user should know."""
        return StageStatus()


class CalibratedStage(Stage[S]):
    """A stage that keeps its part of the calibration as it is. With a `fit` it is `Calibrated`."""

    calibration: StageCalibration | None = None

    def set_calibration(self, calibration: StageCalibration | None) -> None:
        self.calibration = calibration
        self.revision += 1

    def fitted_channels(self) -> Array | None:
        """As `PartlyFitted` has it."""
        is_used = self.calibration is not None and not self.status().unmet_requirement
        return self.good_fields(()) if is_used else None

    def good_fields(self, bad: Bad) -> Array:
        """(field channels,) of bool: not masked, and usable in the empty room."""
        return good_fields(self.layout, bad, self.calibration)
