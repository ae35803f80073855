"""The config files, packaged and the user's, and their composition by Hydra.

Hydra reads clean copies from a temporary folder. That is how a user's file comes to work in any
encoding, with or without a `@package` header, and to win over a packaged file of the same name.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml

from campaigns._errors import ConfigError
from campaigns._keys import DEFAULTS, PART_GROUPS, PRESETS, check_known, without_rivals
from campaigns._text_files import MOST_DEPTH, read_yaml
from msgamp import checks
from msgamp.algorithms import PARTS, REGISTRY
from msgamp.metrics import METRICS
from msgamp.models import MODELS

_HERE = Path(__file__).resolve().parents[1]
PACKAGED = _HERE / "conf" if (_HERE / "conf").is_dir() else _HERE.parent / "conf"  # installed, or a checkout
_ENDINGS = (".yaml", ".yml")
# Our own parts need no files: these are what theirs would hold.
_BUILT_IN = {
    "algo": {name: {"estimator": name, "label": each.label} for name, each in REGISTRY.items()},
    **{
        group: {name: {"function": name} for name in names}
        for group, names in {**PARTS, "model": MODELS, "metric": METRICS}.items()
    },
}


def flatten(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested mappings as dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat.update(flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value})
    return flat


def _listing(folder: Path) -> dict[str, list[Path]]:
    found: dict[str, list[Path]] = {}
    for path in sorted(folder.iterdir()) if folder.is_dir() else []:
        if path.suffix.lower() in _ENDINGS and not path.name.startswith(".") and path.is_file():
            found.setdefault(path.stem, []).append(path)
    return found


class Catalogue:
    """Finds config files by group and name. The group "" is the top of the user's folders."""

    def __init__(self, folders: Sequence[Path] = (), config_name: str | None = None) -> None:
        self.folders = folders
        self._files: dict[str, dict[str, list[Path]]] = {}
        for folder in folders:
            if not folder.is_dir():
                raise ConfigError(f"--config-dir {folder} is not a folder")
        for group in (*PART_GROUPS, *PRESETS, "metric", ""):
            self._files[group] = {name: [PACKAGED] for name in sorted(_BUILT_IN.get(group, ()))}
            self._files[group] |= _listing(PACKAGED / group) if group else {}
            for folder in folders:
                if group == "experiment":  # a lone file needs no subfolder
                    self._files[group] |= {k: v for k, v in _listing(folder).items() if k != "config"}
                self._files[group] |= _listing(folder / group)
        #: Whether any of the user's files has been read.
        self.used = False
        wanted = config_name not in (None, "config") or "config" in self._files[""]
        self._base = self.find("", config_name or "config")[0] if wanted else None
        self._parts: dict[tuple[str, Any], dict[str, Any]] = {}

    def names(self, group: str) -> list[str]:
        return list(self._files[group])

    def adopt(self, group: str, value: Any) -> Any:
        """`value`, with each function in it replaced by a name that this catalogue then knows."""
        if isinstance(value, list):
            return type(value)(self.adopt(group, item) for item in value)
        if not callable(value):
            return value
        name = getattr(getattr(value, "func", value), "__name__", type(value).__name__)
        field = "estimator" if group == "algo" else "function"
        if group not in (*PART_GROUPS, "metric") or not name.isidentifier():
            raise ConfigError(
                f"{group} takes no function"
                if name.isidentifier()
                else f"{group} needs a function made with def, so that it has a name"
            )
        if self._parts.get((group, name), {field: value})[field] is not value or name in _BUILT_IN[group]:
            raise ConfigError(f"there is another {group} called {name}: rename the function")
        self._files[group][name] = [PACKAGED]
        self._parts[group, name] = {field: value, "name": name, "file": Path(name)}
        return name

    def find(self, group: str, value: Any) -> tuple[str, Path]:
        """The proper name and the file of a choice, given in any letter case, with or without its ending."""
        text = str(value)
        text = text[: text.rindex(".")] if text.lower().endswith(_ENDINGS) else text
        try:
            name = checks.choice(group or "config", text, self._files[group])
        except ValueError as error:
            unsure = group in PRESETS or (group and not str(error).endswith("?"))
            own = f" (your own goes in DIR/{group}/, with --config-dir DIR)" if unsure else ""
            raise ConfigError(f"{error}{own}") from None
        paths = self._files[group][name]
        if len(paths) > 1:
            raise ConfigError(f"both {paths[0]} and {paths[1]} exist: remove one")
        self.used |= not paths[0].is_relative_to(PACKAGED)
        return name, paths[0]

    def _read(self, group: str, path: Path) -> dict[str, Any]:
        content = read_yaml(path)
        wrapped = content.get(group)
        return wrapped if len(content) == 1 and isinstance(wrapped, dict) else content

    def part(self, group: str, value: Any) -> dict[str, Any]:
        """The definition of a part or a metric, with its `name` and `file`."""
        if (group, str(value)) not in self._parts:
            name, path = self.find(group, value)
            content = _BUILT_IN[group][name] if path == PACKAGED else self._read(group, path)
            self._parts[group, str(value)] = {**content, "name": name, "file": path}
        return self._parts[group, str(value)]

    def compose(self, *, scenario: Any, experiment: Any) -> dict[str, Any]:
        """The defaults, the user's config.yaml, the scenario and the experiment, each over the last.

        The result is flat, with interpolations unresolved, and with the sweeps under "grids".
        """
        from hydra import compose
        from hydra.errors import HydraException
        from omegaconf import OmegaConf
        from omegaconf.errors import OmegaConfBaseException

        with tempfile.TemporaryDirectory(prefix="msgamp-conf-") as name, _hydra_in(folder := Path(name)):
            layers = [("", self._base), ("scenario", scenario), ("experiment", experiment)]
            staged = [self._stage(group, choice, folder, 0) for group, choice in layers if choice is not None]
            _write(folder / "config.yaml", {"defaults": ["_self_", *staged], **DEFAULTS})
            try:
                composed: Any = OmegaConf.to_container(compose("config"))
            except (HydraException, OmegaConfBaseException) as error:
                raise ConfigError(f"cannot compose the configuration: {str(error).splitlines()[0]}") from None
        return composed

    def _stage(self, group: str, value: Any, folder: Path, depth: int) -> str:
        """Write the clean copy of a file and of those it builds on, and return the copy's name."""
        path = self.find(group, value)[1]
        count = len(list(folder.iterdir()))
        if depth > MOST_DEPTH or count > 100:
            raise ConfigError(f"the defaults lists around {path} go in a circle, or name too many files")
        copy = folder / f"file{count}.yaml"
        copy.touch()
        content = self._read(group, path)
        entries, defaults, chosen = content.pop("defaults", None) or [], [], {}
        if not isinstance(entries, list):
            raise ConfigError(f"defaults in {path} must be a list")
        for entry in entries:
            if entry == "_self_":
                defaults.append(entry)
                continue
            if isinstance(entry, dict) and len(entry) == 1:
                key, choice = next(iter(entry.items()))
                its_group = str(key).removeprefix("override ").strip(" /")
            else:
                its_group, slash, choice = str(entry).rpartition("/")
                its_group = its_group.strip("/") if slash else group
            if its_group in (*PART_GROUPS, "scenario") and its_group != group:
                chosen[its_group] = choice
            elif its_group not in self._files:
                raise ConfigError(f"unknown group {its_group!r} in {path}: {checks.suggestion(its_group, PART_GROUPS)}")
            elif choice is not None and (its_group, choice) != ("", "config"):
                defaults.append(self._stage(its_group, choice, folder, depth + 1))
        own = _settings({**chosen, **content}, path)
        _write(copy, {"defaults": defaults if "_self_" in defaults else [*defaults, "_self_"], **own})
        return copy.stem


def _settings(content: dict[str, Any], path: Path) -> dict[str, Any]:
    """A preset file's keys, flat and checked. Hydra's `sweeper.params` count with or without -m."""
    grids = content.pop("grids", None)
    if grids is not None and not (grids and isinstance(grids, list) and all(isinstance(g, dict) for g in grids)):
        raise ConfigError(f"grids in {path} must be a list of mappings, such as `- {{snr: [0, 4], algo: gamp}}`")
    flat = flatten(content)
    flat.pop("hydra.mode", None)
    sweeps = {key: flat.pop(key) for key in list(flat) if key.startswith("hydra.sweeper.params.")}
    flat |= {key.removeprefix("hydra.sweeper.params.").lstrip("+"): value for key, value in sweeps.items()}
    flat_grids = [flatten(grid) for grid in grids or []]
    for key in [*flat, *(key for grid in flat_grids for key in grid)]:
        check_known(key, f" in {path}")
        if key == "experiment":
            raise ConfigError(f"{path} cannot choose an experiment; to build on one, list it under `defaults`")
    flat, *flat_grids = (without_rivals(layer, f" in {path}") for layer in (flat, *flat_grids))
    return {**flat, "grids": flat_grids} if grids else flat


class _Quoting(yaml.SafeDumper):
    """Hydra would read the text 1e3, written bare, as a number."""


_Quoting.add_representer(str, lambda dumper, text: dumper.represent_scalar("tag:yaml.org,2002:str", text, '"'))


def _write(path: Path, content: dict[str, Any]) -> None:
    path.write_text("# @package _global_\n" + yaml.dump(content, Dumper=_Quoting, sort_keys=False))


@contextmanager
def _hydra_in(folder: Path) -> Iterator[None]:
    """Point Hydra at `folder`, and leave a caller's own Hydra as it was."""
    from hydra import initialize_config_dir
    from hydra.core.global_hydra import GlobalHydra

    callers = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with initialize_config_dir(str(folder), version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra = callers
