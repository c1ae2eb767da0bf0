"""The only things that a saved file can name, and the way from an object to its keys and back."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property
from typing import Any

from softsensor.core.errors import InputError
from softsensor.core.names import listing
from softsensor.core.pickling import FORMAT_VERSION
from softsensor.online.persistence.keys import estimators, foreign, learners, sensor, systems
from softsensor.online.persistence.migration import Node, Saved, Step, each_inside

OURS = [*sensor.SAVED, *estimators.SAVED, *learners.SAVED, *systems.SAVED]
BY_NAME = {saved.name: saved for saved in (*OURS, *foreign.SAVED)}
BY_CLASS = {saved.cls: saved for saved in BY_NAME.values()}
FUNCTIONS = dict(foreign.FUNCTIONS)
# A sensor marks its fitted estimator with this, from its own clock.
_SET_BY_THE_SENSOR = "row_spacing_"
EXTRA = "extra"
_BY_FORMER_NAME = {saved.was or saved.name: saved for saved in OURS}
BASES = {saved.cls: saved for saved in estimators.BASES}


def register(
    name: str,
    cls: type | Callable[..., Any],
    *,
    keys: Mapping[str, str] | Sequence[str] | None = None,
    migrations: Sequence[Step | Sequence[Step]] = (),
) -> None:
    """Let a sensor that holds a class or function of your own be saved and loaded.

    Call it in every program that saves or loads such a sensor. A file holds only the name and the data:
    loading imports nothing, and builds the object without calling ``__init__``.

    Parameters
    ----------
    name : str
        Its name in the file, with a prefix of your own and a dot, such as ``"refinery.Model"``.
    cls : class or function
        Its attributes may be numbers, text, arrays, lists, dicts and other objects that can be saved.
    keys : mapping or sequence of str, optional
        The attribute that each key of the file stands for, or the attributes alone. This lets you rename
        attributes later, and makes saving one that is not listed an error. By default each attribute is
        saved under its own name.
    migrations : sequence, default ()
        One entry for each change that you have made to the keys, oldest first: a function that changes the
        dict of saved keys in place, or a list of such. An older file goes through those that it predates.

    See Also
    --------
    softsensor.online.persistence.rename, softsensor.online.persistence.add : Steps for ``migrations``.
    softsensor.SoftSensor.save : Writes the file.

    Examples
    --------
    >>> from sklearn.linear_model import Ridge
    >>> class SiteRidge(Ridge):
    ...     pass
    >>> register("site.Ridge", SiteRidge)
    """
    _check_registration(name, cls)
    if not isinstance(cls, type):
        FUNCTIONS[name] = cls
        return
    base = inherited(cls.__mro__[1:])
    own = (
        keys
        if isinstance(keys, Mapping)
        else {key: key for key in ([keys] if isinstance(keys, str) else keys or ())}
    )
    if odd := [word for pair in own.items() for word in pair if not str(word).isidentifier()]:
        raise InputError(f"keys holds {listing(odd)}; keys and attributes must be Python names.")
    words = [] if base is None else [base.keys]
    BY_NAME[name] = BY_CLASS[cls] = Saved(
        name,
        cls,
        keys=" ".join([*words, *(f"{key}={attribute}" for key, attribute in own.items())]),
        migrations={k: [steps] if callable(steps) else steps for k, steps in enumerate(migrations, 1)},
        omitted="" if base is None else base.omitted,
        any_attribute=keys is None or (base is not None and base.any_attribute),
        version=len(migrations) + 1,
    )


def _check_registration(name: str, cls: Any) -> None:
    if not isinstance(name, str) or "." not in name.strip(".") or not callable(cls):
        raise InputError(
            f'register takes a name with a dot and then a class or function, as in register("my.Model", '
            f"MyModel), not {name!r} and {cls!r}."
        )
    holder = BY_NAME[name].cls if name in BY_NAME else FUNCTIONS.get(name, cls)
    # A notebook defines its class anew each time that the cell is run.
    if getattr(holder, "__qualname__", holder) != getattr(cls, "__qualname__", cls):
        raise InputError(f"The name {name!r} stands for {holder!r} already; choose another.")
    if not isinstance(cls, type):
        return
    if cls in BY_CLASS and BY_CLASS[cls].version is None:
        raise InputError(f"{cls.__name__} can be saved already, as {BY_CLASS[cls].name!r}.")
    if not cls.__dictoffset__ or any(vars(kind).get("__slots__") for kind in cls.__mro__):
        raise InputError(
            f"{cls.__name__} keeps its state outside __dict__, so it cannot be saved by its keys."
        )


def inherited(classes: Sequence[type]) -> Saved | None:
    """Return the entry of the first of ``classes`` that has one."""
    return next(filter(None, (BY_CLASS.get(cls) or BASES.get(cls) for cls in classes)), None)


def keys_of(instance: Any, saved: Saved) -> dict[str, Any]:
    """Return an object's values by their keys."""
    keys = {attribute: key for key, attribute in saved.attributes.items()}
    omitted = [*saved.omitted.split(), _SET_BY_THE_SENSOR]
    values = {
        name: value
        for name, value in vars(instance).items()
        if name in keys or not (name in omitted or _is_cache(type(instance), name))
    }
    if saved.any_attribute:
        return {keys.get(name, name): value for name, value in values.items()}
    extra = {name: values.pop(name) for name in sorted(values.keys() - keys.keys())}
    if saved is sensor.SENSOR:
        # Of what a subclass or a user adds to a sensor, only settings are its state.
        extra = {name: value for name, value in extra.items() if name in instance.get_params(deep=False)}
    if extra and not _takes_extras(saved):
        raise InputError(
            f"A sensor file has no key for the attribute {listing(extra)} of {type(instance).__name__}. Keep "
            "notes of your own in the sensor's metadata, or give register a key for it."
        )
    return {keys[name]: value for name, value in values.items()} | ({EXTRA: extra} if extra else {})


def _takes_extras(saved: Saved) -> bool:
    """Say whether a class is one of our estimators or the sensor, on which users may set attributes."""
    return saved.version is None and not saved.any_attribute and not dataclasses.is_dataclass(saved.cls)


def _is_cache(cls: type, attribute: str) -> bool:
    return isinstance(inspect.getattr_static(cls, attribute, None), cached_property)


def migrated(value: Any, version: int) -> Any:
    """Return a value of format ``version`` with each node in it brought up to date, inner ones first."""
    value = each_inside(value, lambda item: migrated(item, version))
    if isinstance(value, Node) and (saved := (_BY_FORMER_NAME if version == 1 else BY_NAME).get(value.kind)):
        saved.migrate(value, version, FORMAT_VERSION)
        if version == 1 and _takes_extras(saved):
            value[EXTRA] = {key: value.pop(key) for key in value.keys() - saved.attributes.keys()}
    return value


def built(value: Any, cls: type | None = None) -> Any:
    """Return a value with each node in it made into its object, without running that object's code."""
    value = each_inside(value, built)
    if not isinstance(value, Node):
        return value
    saved = BY_NAME.get(value.kind)
    if saved is None or (cls := saved.cls or cls) is None:
        remedy = "; call softsensor.online.register for it first" if "." in value.kind else ""
        raise InputError(f"it holds a {value.kind!r}, which this release does not know{remedy}")
    attributes = default_settings(cls) | _checked_attributes(value, saved)
    instance: Any = object.__new__(cls)
    if saved is sensor.SENSOR:
        # The caller chose this class, not the file, and a subclass may set up more than its settings.
        instance = cls(
            **{name: attributes[name] for name in inspect.signature(cls).parameters.keys() & attributes}
        )
    vars(instance).update(attributes)
    return instance


def _checked_attributes(node: Node, saved: Saved) -> dict[str, Any]:
    extra = dict(node.pop(EXTRA, {})) if _takes_extras(saved) else {}
    odd = node.keys() - saved.attributes.keys() | {key for key in extra if key.startswith("__")}
    if saved.any_attribute:
        odd = {key for key in odd if key.startswith("__")}
    elif dataclasses.is_dataclass(saved.cls):
        odd |= saved.attributes.keys() - node.keys()
    if odd:
        raise InputError(f"its {saved.name} differs from this release's in {listing(sorted(odd))}")
    return extra | {saved.attributes.get(key, key): value for key, value in node.items()}


@cache
def default_settings(cls: type) -> dict[str, Any]:
    """Return an estimator's default settings: later releases add some, with defaults that change nothing."""
    if dataclasses.is_dataclass(cls) or not (hasattr(cls, "get_params") or hasattr(cls, "get_n_splits")):
        return {}
    ours = [
        kind
        for kind in reversed(cls.__mro__)
        if kind.__module__.startswith("softsensor.") and "__init__" in vars(kind)
    ]
    parameters = [each for kind in (*ours, cls) for each in inspect.signature(kind).parameters.values()]
    return {each.name: each.default for each in parameters if each.default is not each.empty}
