"""The result of `fit-channel`."""

from dataclasses import dataclass

from cooploc.datasets.sites.model_file import format_model
from cooploc.models.model import Model


@dataclass(frozen=True)
class ChannelFit:
    """A fitted model, and what stands behind each part of it."""

    model: Model
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def to_toml(self) -> str:
        """The text of a model.toml, with the notes as comments."""
        return "".join(f"# {note}\n" for note in self.notes) + format_model(self.model)
