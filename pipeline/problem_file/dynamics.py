"""The ``dynamics`` section: networks, equations, modes and stored files."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from nnsbf.bounds.inclusion.inclusion import Inclusion
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.equations.blocks import Controller, require_frames
from nnsbf.models.equations.ensembles import require_member_count
from nnsbf.models.equations.evaluation import constants
from nnsbf.models.equations.plant import MAX_MODES, from_equations, from_model, from_modes, from_ode
from nnsbf.models.errors import InputError
from nnsbf.models.graph.graph import Graph
from nnsbf.models.properties.sets import Box

from .document import Document, Key, Settings, dotted
from .fields import validate
from .paths import is_none, resolve
from .schema import FORMS, MODE, PARAMETERS


def with_parameters(document: Document, settings: Any, key: Key, shared: Settings) -> Document:
    """The document whose numbers may use the parameters of this section, which is not validated yet."""
    given = settings.get("parameters") if isinstance(settings, dict) else None
    if given is None:
        return document
    local = validate(PARAMETERS, given, document, (*key, "parameters"))
    with document.at(*key, locate=lambda place: (*(key if place[1] in local else key[:1]), *place)):
        return replace(document, parameters=constants(shared | local))


def _picked(settings: Settings, *names: str) -> Settings:
    return {name: settings[name] for name in names if name in settings}


@dataclass(frozen=True)
class DynamicsReader:
    """``load_model`` takes a source and the options of `nnsbf.models.load_model`; ``dim`` is the expected one."""

    document: Document
    states: list[str] | None
    dim: int
    disturbances: list[str]
    load_model: Callable[..., Graph]

    def read(self, settings: Settings) -> Dynamics | Inclusion | Kernel:
        form = self._form(settings, ("dynamics",))
        if form == "modes":
            return self._modes(settings)
        if form not in ("bounds", "kernel"):
            return self._map(settings, form, ("dynamics",), {})
        from nnsbf.bounds.inclusion.file import load_inclusion
        from nnsbf.bounds.kernel.file import load_kernel
        from nnsbf.bounds.storage.variables import require_state_order

        if self.disturbances:
            cause = f"disturbances cannot enter a stored file of {form}"
            raise self.document.error(("disturbances",), f"{cause}: give the equations, or leave them out")
        with self.document.at("dynamics", form):
            path = resolve(self.document.folder, settings[form])
            stored = load_inclusion(path) if form == "bounds" else load_kernel(path)
            require_state_order(path, self.states or [])
            return stored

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
        """What stands beside the list serves every mode that has nothing else of that name."""
        if len(settings["modes"]) > MAX_MODES:
            cause = f"there are {len(settings['modes']):,} modes"
            raise self.document.error(("dynamics", "modes"), f"{cause}: give from 1 to {MAX_MODES:,}")
        shared, modes = self._parts(settings, ("dynamics",)), []
        for index, given in enumerate(settings["modes"]):
            key = ("dynamics", "modes", index)
            mode = validate(MODE, given, with_parameters(self.document, given, key, shared.get("parameters", {})), key)
            form = self._form(mode, key)
            with self.document.at(*key, "where"):
                where = Box(**mode["where"])
            modes.append((where, self._map(mode, form, key, shared)))
        with self.document.at("dynamics", "modes"):
            return from_modes(modes, disturbances=self.disturbances)

    def _map(self, settings: Settings, form: str, key: Key, shared: Settings) -> Dynamics:
        local = self._parts(settings, key)
        merged = {
            name: shared[name] | local[name] for name in ("parameters", "let") if name in shared and name in local
        }
        context: Settings = shared | local | merged | {"states": self.states, "disturbances": self.disturbances}

        def locate(place: Key) -> Key:
            if place[0] in ("disturbances", "equations"):
                return place if place[0] == "disturbances" else (*key, form, *place[1:])
            is_own = place[0] in settings and (place[0] not in merged or place[1] in settings[str(place[0])])
            return (*(key if is_own else key[:1]), *place)

        with self.document.at(*key, form, locate=locate):
            if form == "model":
                return self._model(settings, local, context)
            if form == "linear":
                return Dynamics.linear(**settings["linear"])
            if form == "equations":
                return from_equations(settings["equations"], **context)
            if "period" not in settings:
                raise InputError("period is missing: give the time of one step beside ode")
            stepping = _picked(settings, "period", "integrator", "substeps")
            return from_ode(settings["ode"], **stepping, **context)

    def _model(self, settings: Settings, local: Settings, context: Settings) -> Dynamics:
        """A mode's model that takes the states alone has no use for the controller that the modes share."""
        controller, options = context.get("controller"), _picked(settings, "member", "precision")
        controls = len(controller.outputs or controller.model[0].outputs) if controller else 0
        if not controller and (stray := [name for name in ("let", "networks") if local.get(name)]):
            raise InputError(f"without a controller, nothing can use {stray[0]}: give equations that use the network")
        graphs = self._members(settings, self.dim + controls * ("controller" in local))
        if controller and ("controller" in local or graphs[0].inputs == self.dim + controls):
            return from_model(graphs, **options, **context)
        if len(graphs) > 1 or options:
            return from_model(graphs, **options, states=self.states)
        return Dynamics.from_graph(graphs[0], self.states)

    def _parts(self, settings: Settings, key: Key) -> Settings:
        """The arguments of `from_equations` that a section gives."""
        parts = _picked(settings, "parameters", "let")
        if "controller" in settings:
            parts["controller"] = self._block(settings["controller"], (*key, "controller"))
        if "networks" in settings:
            listed = enumerate(settings["networks"])
            parts["networks"] = [self._block(given, (*key, "networks", index)) for index, given in listed]
        return parts

    def _block(self, given: Settings, key: Key) -> Controller:
        with self.document.at(*key, "frames"):
            require_frames(frames := given.get("frames", 1))
        with self.document.at(*key, "model"):
            graphs = self._members(given, frames * (len(given["inputs"]) if "inputs" in given else self.dim))
        return Controller(
            graphs, given.get("outputs"), given.get("inputs"), **_picked(given, "frames", "member", "precision")
        )

    def _members(self, settings: Settings, inputs: int) -> list[Graph]:
        """The one model, or those of an ensemble."""
        models = settings["model"] if isinstance(settings["model"], list) else [settings["model"]]
        require_member_count(len(models))
        return [self._network(model, settings, inputs) for model in models]

    def _network(self, model: Any, settings: Settings, inputs: int) -> Graph:
        weights, folder = settings.get("weights"), self.document.folder
        options = _picked(settings, "frames", "deterministic")
        if (normalization := settings.get("normalization")) is not None:
            options["normalization"] = "none" if is_none(normalization) else resolve(folder, normalization)
        if isinstance(model, Graph):
            return Controller(model, **options).graphs(None)[0]
        return self.load_model(
            resolve(folder, model) if isinstance(model, str) else model,
            output=settings.get("output"),
            weights=weights and resolve(folder, weights),
            inputs=inputs,
            **options,
        )
