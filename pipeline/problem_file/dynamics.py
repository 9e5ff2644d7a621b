"""The ``dynamics`` section: networks, equations, modes and stored files."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from nnsbf.bounds.inclusion.inclusion import Inclusion
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.equations.plant import Controller, from_equations, from_modes, from_ode
from nnsbf.models.errors import InputError
from nnsbf.models.graph.graph import Graph
from nnsbf.models.properties.sets import Box

from .document import Document, Key, dotted
from .paths import resolve
from .schema import FORMS

Settings = dict[str, Any]


@dataclass(frozen=True)
class DynamicsReader:
    """``load_model`` takes a source and the options of `nnsbf.models.load_model`; ``dim`` is the expected one."""

    document: Document
    states: list[str] | None
    dim: int
    load_model: Callable[..., Graph]

    def read(self, settings: Settings) -> Dynamics | Inclusion | Kernel:
        form = self._form(settings, ("dynamics",))
        if form == "modes":
            return self._modes(settings)
        if form not in ("bounds", "kernel"):
            return self._map(settings, form, ("dynamics",))
        from nnsbf.bounds.inclusion.file import load_inclusion
        from nnsbf.bounds.kernel.file import load_kernel

        with self.document.at("dynamics", form):
            path = resolve(self.document.folder, settings[form])
            return load_inclusion(path) if form == "bounds" else load_kernel(path)

    def _form(self, settings: Settings, key: Key) -> str:
        forms = [form for form in FORMS if form in settings]
        if len(forms) != 1:
            cause = f"has both {forms[0]} and {forms[1]}" if forms else "does not say what the dynamics are"
            fix = "a policy goes under controller" if "model" in forms else f"give one of {', '.join(FORMS)}"
            raise self.document.error(key, f"{dotted(key)} {cause}: {'keep one; ' * bool(forms)}{fix}")
        for name in settings:
            if name not in (forms[0], "where", *FORMS[forms[0]]):
                partners = " or ".join(form for form, beside in FORMS.items() if name in beside)
                message = f"{dotted((*key, name))} goes with {partners}, not with {forms[0]}: leave it out"
                raise self.document.error((*key, name), message)
        return forms[0]

    def _modes(self, settings: Settings) -> Dynamics:
        """``parameters`` and ``controller`` beside the list serve every mode that has no others."""
        shared = self._controller(settings, ("dynamics",))
        modes = []
        for index, mode in enumerate(settings["modes"]):
            key = ("dynamics", "modes", index)
            form = self._form(mode, key)
            with self.document.at(*key, "where"):
                where = Box(**mode["where"])
            parameters = settings.get("parameters", {}) | mode.get("parameters", {})
            modes.append((where, self._map(mode | {"parameters": parameters}, form, key, shared)))
        with self.document.at("dynamics", "modes"):
            return from_modes(modes)

    def _map(self, settings: Settings, form: str, key: Key, shared: Controller | None = None) -> Dynamics:
        controller = self._controller(settings, key) or shared
        with self.document.at(*key, form):
            if form == "model":
                return Dynamics.from_graph(self._network(settings, self.dim), self.states)
            if form == "linear":
                return Dynamics.linear(**settings["linear"])
            names: Settings = {
                "states": self.states,
                "parameters": settings.get("parameters"),
                "controller": controller,
            }
            if form == "equations":
                return from_equations(settings["equations"], **names)
            if "period" not in settings:
                raise InputError("period is missing: give the time of one step beside ode")
            stepping = {name: settings[name] for name in ("period", "integrator", "substeps") if name in settings}
            return from_ode(settings["ode"], **stepping, **names)

    def _controller(self, settings: Settings, key: Key) -> Controller | None:
        if (given := settings.get("controller")) is None:
            return None
        with self.document.at(*key, "controller", "model"):
            graph = self._network(given, len(given["inputs"]) if "inputs" in given else self.dim)
        return Controller(graph, given.get("outputs"), given.get("inputs"))

    def _network(self, settings: Settings, inputs: int) -> Graph:
        model, weights, folder = settings["model"], settings.get("weights"), self.document.folder
        if isinstance(model, Graph):
            return model
        return self.load_model(
            resolve(folder, model) if isinstance(model, str) else model,
            output=settings.get("output"),
            weights=weights and resolve(folder, weights),
            inputs=inputs,
        )
