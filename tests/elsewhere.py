"""A stand-in for a GPU that holds values, so that a whole solve can run on it.

Its tensors say that they are on the meta device, and keep their numbers in a CPU tensor. As on a
GPU, they cannot meet a CPU tensor other than a scalar or an index, or be read by NumPy or a kernel.
"""

import contextlib
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE = torch.device("meta")
_MAY_MIX = ("aten.copy_", "aten.index.", "aten.index_put")


class _Held(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        shape = values.shape, values.stride(), values.storage_offset()
        held = cls._make_wrapper_subclass(cls, *shape, dtype=values.dtype, device=DEVICE)
        held.held = values
        return held

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _dispatch(function, args, kwargs or {})

    def tolist(self):
        return self.held.tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError("NumPy cannot read a tensor on this device.")
        return self.held.numpy().copy()


def _dispatch(function, args, kwargs):
    tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
    held = any(isinstance(each, _Held) for each in tensors)
    stray = any(not isinstance(each, _Held) and each.ndim for each in tensors)
    if held and stray and not str(function).startswith(_MAY_MIX):
        raise RuntimeError(f"{function} mixes devices.")
    plain, options = tree_map_only(_Held, lambda each: each.held, (args, kwargs))
    if options.get("device") is not None:
        held, options["device"] = options["device"] == DEVICE, torch.device("cpu")
    output = function(*plain, **options)
    if not held or (str(function).startswith(_MAY_MIX) and not isinstance(args[0], _Held)):
        return output
    wrapped = tree_map_only(torch.Tensor, _Held, output)
    return return_and_correct_aliasing(function, args, kwargs, wrapped)


class _Operations(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return _dispatch(function, args, kwargs or {})


class _Constructors(TorchFunctionMode):
    """These would drop their values on the way to the meta device."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor and args[0].device == DEVICE:
            return torch.tensor(args[1], dtype=args[0].dtype).to(DEVICE)
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return function(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        if function is torch.Tensor.__getitem__ or function is torch.Tensor.__setitem__:
            index = torch.tensor(args[1], dtype=torch.long) if type(args[1]) is list else args[1]
            return function(args[0], index, *args[2:])
        return function(*args, **kwargs)


@contextlib.contextmanager
def elsewhere():
    generator = torch.Generator

    class OnTheCpu:  # A class, since modules that load meanwhile use it in annotations.
        def __new__(cls, *_):
            return generator()

    with _Constructors(), _Operations(), mock.patch("torch.Generator", OnTheCpu):
        yield
