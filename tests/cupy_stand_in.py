"""A module that is taken for CuPy, computes with NumPy, and refuses what CuPy refuses.

It has only the names and arguments in `cupy_names.txt`, never mixes with NumPy arrays or turns
into one unasked, and gives 0-d arrays for scalars. `card` counts what a GPU would be asked to do.
"""

import importlib.machinery
import operator
import re
import sys
import types
import weakref
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import dask.array
import numpy as np
from xarray.namedarray import pycompat

_UPLOADING = {"array", "asarray", "asanyarray"}
_HOST_ARGUMENT = {"take", "quantile", "percentile"}  # their second may be NumPy's, and is uploaded
_PLAIN = {"broadcast_shapes", "can_cast", "isscalar", "ndim", "result_type", "shape", "size"}
_PLAIN |= {"isdtype", "issubdtype", "iterable", "promote_types", "iscomplexobj", "isrealobj"}
_PLAIN |= {"may_share_memory", "shares_memory", "item", "tolist", "tobytes"}
_QUANTILES = {"linear", "lower", "higher", "midpoint", "nearest"}


class Card:
    """`operations` by name, which leave out views; `uploads`, `reads`, and bytes `used`."""

    def __init__(self):
        self.used, self.size = 0, 2**30
        self.reset()

    def reset(self):
        self.operations, self.uploads, self.reads, self.peak = Counter(), 0, 0, self.used

    def allocate(self, values):
        self.used += values.nbytes
        self.peak = max(self.peak, self.used)
        weakref.finalize(values, self._free, values.nbytes)

    def _free(self, size):
        self.used -= size


card = Card()


class Device:
    id = 0

    def __init__(self, device=None):
        pass

    def __enter__(self):
        return self

    def __exit__(self, *error):
        pass

    def __eq__(self, other):  # which leaves it without a hash
        return isinstance(other, Device)

    def __repr__(self):
        return "<CUDA Device 0>"

    @property
    def mem_info(self):
        return card.size - card.used, card.size


def _unwrapped(value, seen, uploading=False):
    if isinstance(value, ndarray):
        seen.append(value._values)
        return value._values
    if isinstance(value, np.ndarray):
        if not uploading:
            raise TypeError("Unsupported type <class 'numpy.ndarray'>")
        card.uploads += 1
        return value.copy()
    if isinstance(value, list | tuple):
        items = [_unwrapped(item, seen, uploading) for item in value]
        return items if isinstance(value, list) else tuple(items)
    if hasattr(value, "__dask_graph__") and not uploading:
        raise TypeError(f"Unsupported type {type(value)}")
    return value


def _owner(values):
    while getattr(values, "base", None) is not None:
        values = values.base
    return values


def _wrapped(result, name, seen):
    if isinstance(result, list | tuple):
        return tuple(_wrapped(item, name, seen) for item in result)
    if not isinstance(result, np.ndarray | np.generic):
        return result
    result = np.asarray(result)
    if result.dtype.kind not in "biufc":
        raise ValueError(f"Unsupported dtype {result.dtype}")
    owner = _owner(result)
    if not any(owner is _owner(source) for source in seen):
        card.operations[name] += name not in _UPLOADING
        card.allocate(owner)
    array = object.__new__(ndarray)
    array._values = result
    return array


def _function(name, real, arguments=None):
    """`real` on stand-in arrays, with no keyword but `arguments`."""
    if isinstance(real, np.ufunc):
        arguments = ["out", "dtype", "casting"]

    def call(*args, **keywords):
        if arguments is not None and (unknown := keywords.keys() - set(arguments)):
            raise TypeError(f"{name}() got an unexpected keyword argument {unknown.pop()!r}")
        if "quantile" in name and keywords.get("method", "linear") not in _QUANTILES:
            raise ValueError(f"CuPy has no quantile method {keywords['method']!r}")
        if isinstance(real, np.ufunc) and any(isinstance(a, list | tuple) for a in args):
            raise TypeError("Unsupported type <class 'list'>")
        seen, free = [], name in _UPLOADING or name in _PLAIN
        if name in _UPLOADING and not isinstance(args[0], ndarray | list | tuple):
            args = np.asarray(args[0]), *args[1:]
        args = [
            _unwrapped(a, seen, free or (i == 1 and name in _HOST_ARGUMENT))
            for i, a in enumerate(args)
        ]
        keywords = {key: _unwrapped(value, seen, free) for key, value in keywords.items()}
        with np.errstate(all="ignore"):  # a GPU raises no flags
            result = real(*args, **keywords)
        card.reads += name in ("item", "tolist", "tobytes")
        return result if name in _PLAIN else _wrapped(result, name, seen)

    call.__name__ = call.__qualname__ = name
    return call


class ndarray:
    __module__, __array_priority__, __hash__, device = "cupy", 100, None, Device()

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Use `.get()`.")

    def __array_ufunc__(self, ufunc, method, *inputs, **keywords):
        known = ndarray | np.ndarray | np.generic | int | float | complex
        if not hasattr(cupy, ufunc.__name__) or not all(isinstance(x, known) for x in inputs):
            return NotImplemented
        real = ufunc if method == "__call__" else getattr(ufunc, method)
        return _function(ufunc.__name__, real)(*inputs, **keywords)

    def __array_function__(self, function, kinds, args, keywords):
        module = _MODULES.get(function.__module__.replace("numpy", "cupy"))
        ours = getattr(module, function.__name__, None)
        if ours is None or not all(issubclass(kind, ndarray | np.ndarray) for kind in kinds):
            return NotImplemented
        return ours(*args, **keywords)

    def get(self):
        card.reads += 1
        return self._values.copy()

    def __getitem__(self, index):
        return _wrapped(self._values[_unwrapped(index, [], True)], "index", [self._values])

    def __setitem__(self, index, value):
        card.operations["assign"] += 1
        self._values[_unwrapped(index, [], True)] = _unwrapped(value, [])

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __reduce__(self):
        return _restored, (self.get(),)

    def __repr__(self):
        return repr(self._values)

    def __format__(self, spec):
        return format(self.get(), spec)


def _restored(values):
    return cupy.asarray(values)


def _operator(name):
    def apply(self, *others):
        if any(
            getattr(other, "__array_priority__", 0) > 100 or _is_foreign(other) for other in others
        ):
            return NotImplemented
        if any(isinstance(other, list | tuple) for other in others):
            raise TypeError("Unsupported type <class 'list'>")
        card.operations[name] += name[2] == "i" and name != "__invert__"
        return _function(name, getattr(np.ndarray, name))(self, *others)

    return apply


def _is_foreign(other):
    return hasattr(other, "__array_ufunc__") and not isinstance(other, ndarray | np.ndarray)


def _catalogue():
    text = Path(__file__).with_name("cupy_names.txt").read_text()
    for section, body in re.findall(r"^\[(.+)\]\n([^[]*)", text, re.MULTILINE):
        for name, listed, arguments in re.findall(r"(\w+)(\((.*?)\))?", body):
            yield section, name, arguments.split(",") if listed else None


def _module(name, **contents):
    module = types.ModuleType(name)
    vars(module).update(contents, __spec__=importlib.machinery.ModuleSpec(name, None), __path__=[])
    return module


_MODULES = {name: _module(name) for name in ("cupy", "cupy.linalg", "cupy.fft")}
_MODULES["cupy.cuda"] = _module("cupy.cuda", Device=Device, is_available=lambda: True)
_MODULES["cupy.cuda.device"] = _module("cupy.cuda.device", Device=Device)
cupy = _MODULES["cupy"]


def _build():
    sources = {"cupy": np, "cupy.linalg": np.linalg, "cupy.fft": np.fft, "ndarray": np.ndarray}
    for section, name, arguments in _catalogue():
        value = getattr(sources[section], name, None)
        if callable(value) and not isinstance(value, type):
            value = _function(name, value, arguments)
        setattr(_MODULES.get(section, ndarray), name, value)
    for name in ("shape", "dtype", "ndim", "size", "nbytes", "itemsize", "strides", "flags"):
        setattr(ndarray, name, property(operator.attrgetter(f"_values.{name}")))
    for name in ("T", "mT", "real", "imag"):
        setattr(ndarray, name, property(_function(name, operator.attrgetter(name))))
    binary = "add sub mul matmul truediv floordiv mod pow and or xor lshift rshift"
    names = [f"{form}{name}" for name in binary.split() for form in ("", "r", "i")]
    for name in [*names, "lt", "le", "gt", "ge", "eq", "ne", "neg", "pos", "abs", "invert"]:
        setattr(ndarray, f"__{name}__", _operator(f"__{name}__"))
    for kind in (bool, int, float, complex):
        setattr(ndarray, f"__{kind.__name__}__", lambda self, kind=kind: kind(self.get()))
    pool = types.SimpleNamespace(free_bytes=lambda: 0)
    vars(cupy).update({name: _MODULES[f"cupy.{name}"] for name in ("linalg", "fft", "cuda")})
    vars(cupy).update(ndarray=ndarray, get_default_memory_pool=lambda: pool, __version__="14.0.0")
    cupy.asnumpy = lambda x: x.get() if isinstance(x, ndarray) else np.asarray(x)
    cupy.cuda.device = _MODULES["cupy.cuda.device"]


_build()
dask.array.register_chunk_type(ndarray)  # as Dask does on import, if it finds CuPy


@contextmanager
def installed():
    """Let `import cupy` give the stand-in. Yields its `card`."""
    before = {name: sys.modules.get(name) for name in _MODULES}
    sys.modules.update(_MODULES)
    pycompat._cached_duck_array_modules.pop("cupy", None)  # where xarray noted that there is none
    card.size = card.used + 2**30
    card.reset()
    try:
        yield card
    finally:
        pycompat._cached_duck_array_modules.pop("cupy", None)
        for name, module in before.items():
            sys.modules[name] = module
            if module is None:
                del sys.modules[name]
