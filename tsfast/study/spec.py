"""What a study compares, and under which conditions. docs/studies.md describes the file."""

import difflib
import importlib
import itertools
import random
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from tsfast.models import MODELS
from tsfast.models.names import options_of
from tsfast.models.stages import STAGES
from tsfast.ops.core import checks
from tsfast.training import Recipe

Settings = dict[str, Any]

RECIPE_KEYS = tuple(f.name for f in fields(Recipe) if f.name != "options")
SHIPPED = {path.stem: path for path in sorted(Path(__file__).parent.glob("specs/*.toml"))}
_STRATA = "data", "pred_len"


def _check_keys(where: str, given: Any, known: Iterable[str]) -> None:
    if not isinstance(given, Mapping):
        raise ValueError(f"{where} must be a table, got {given!r}")
    known = list(known)
    for key in given:
        if key not in known:
            close = difflib.get_close_matches(key, known, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"it takes {', '.join(known)}"
            raise ValueError(f"{where} has an unknown key {key!r}; {hint}")


def _check_value(key: str, value: Any) -> None:
    if key in STAGES:
        checks.choice(key, value, list(STAGES[key]))
    elif key in RECIPE_KEYS:
        Recipe().changed(**{key: value})
    elif key == "dropout":
        checks.fraction(key, value)
    elif key == "data":
        Path(value)
    elif key != "fold":
        checks.positive(**{key: value})


@dataclass(frozen=True)
class Spec:
    """Attributes:
    conditions: how many to draw from `space`, evenly over its data sets and horizons.
    space: the choices for data, seq_len, pred_len, and any argument of `Composed` or `Recipe`.
        With one `model`, the arguments are that model's, and the defaults its paper's.
    variants: the arguments that make each variant. The first is tested against the others.
    seeds: each variant trains once with each; `sampling_seed` draws the conditions.
    plugins: modules to import first, which register stages of your own.
    folder: where the data files are.
    """

    conditions: int
    space: dict[str, list[Any]]
    variants: dict[str, Settings]
    seeds: list[int] = field(default_factory=lambda: [0])
    sampling_seed: int = 0
    plugins: list[str] = field(default_factory=list)
    folder: Path = Path()

    def __post_init__(self) -> None:
        model: Any = self.space.get("model") if isinstance(self.space, Mapping) else None
        model = model[0] if isinstance(model, list | tuple) and len(model) == 1 else model
        checks.choice("model", "composed" if model is None else model, list(MODELS))
        known = *options_of(model or "composed"), *RECIPE_KEYS
        _check_keys("[space]", self.space, (*_STRATA, "seq_len", "model", *known))
        space = {k: list(v) if isinstance(v, list | tuple) else [v] for k, v in self.space.items()}
        object.__setattr__(self, "space", space)
        for key in (*_STRATA, "seq_len", *space):
            if not space.get(key):
                raise ValueError(f"[space] needs at least one value for {key}")
        if not isinstance(self.variants, Mapping) or not self.variants:
            raise ValueError("[variants] needs at least one variant")
        for name, settings in self.variants.items():
            _check_keys(f"variant {name!r}", settings, known)
        seeds = self.seeds if isinstance(self.seeds, list) else []
        if not seeds or len({s for s in seeds if isinstance(s, int) and s >= 0}) < len(seeds):
            raise ValueError(f"seeds must be a list of different whole numbers, got {self.seeds}")
        for plugin in self.plugins:
            importlib.import_module(plugin)
        values = [(key, value) for key in space for value in space[key]]
        values += [item for settings in self.variants.values() for item in settings.items()]
        for key, value in [("conditions", self.conditions), *values]:
            try:
                if not model or key not in ("model", *options_of(model)):  # a model checks its own
                    _check_value(key, value)
            except TypeError:
                raise ValueError(f"{key} cannot be {value!r}") from None

    def identity(self) -> dict[str, Any]:
        """All that decides the results. The order of the variants is part of it."""
        own = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "folder"}
        return {**own, "variants": [list(item) for item in self.variants.items()]}

    def draw(self) -> list[Settings]:
        """The conditions. A stratum repeats one only when it has used all that there are."""
        strata = list(itertools.product(*(self.space[key] for key in _STRATA)))
        keys = sorted(set(self.space) - set(_STRATA))
        choices = list(itertools.product(*(self.space[key] for key in keys)))
        generator = random.Random(self.sampling_seed)
        orders = [itertools.cycle(generator.sample(choices, len(choices))) for _ in strata]
        turns = itertools.islice(itertools.cycle(zip(strata, orders, strict=True)), self.conditions)
        return [
            dict(zip((*_STRATA, *keys), (*stratum, *next(order)), strict=True))
            for stratum, order in turns
        ]


def load_spec(source: str | Path, data: str | Path | None = None) -> Spec:
    """Reads a TOML file, or a shipped spec by its name. `data` is the folder of the data files."""
    path = Path(source) if Path(source).is_file() else SHIPPED.get(str(source))
    if path is None:
        raise ValueError(f"{source}: no such file; the shipped specs are {', '.join(SHIPPED)}")
    try:
        table = tomllib.loads(path.read_text("utf-8-sig"))
        _check_keys("the spec", table, [f.name for f in fields(Spec) if f.name != "folder"])
        for key in ("conditions", "space", "variants"):
            if key not in table:
                raise ValueError(f"the spec lacks {key}")
        return Spec(**table, folder=Path(data or Path(source).parent))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
