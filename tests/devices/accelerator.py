"""A simulated accelerator that computes on the CPU, and is as strict as a GPU with NCCL.

Its tensors cannot become NumPy arrays or be mixed with the CPU's, and its collectives refuse CPU tensors.
Importing this registers the device for good, so only a process of its own may do that.
"""

import torch
import torch.distributed as dist
from lightning.pytorch.strategies import DDPStrategy, ddp
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend

aten = torch.ops.aten


class Backend(_DummyBackendModule):
    generator = torch.Generator()

    def get_amp_supported_dtype(self):
        return [torch.float16]

    def get_rng_state(self, device):
        return self.generator.get_state()

    def set_rng_state(self, state, device):
        self.generator.set_state(state)


_setup_privateuseone_for_python_backend("sim", Backend())
DEVICE = torch.device("sim", 0)


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        with torch.inference_mode(False):
            tensor = cls._make_wrapper_subclass(
                cls, values.shape, values.stride(), values.storage_offset(), dtype=values.dtype, device=DEVICE
            )
        tensor.values_on_cpu = values
        return tensor

    def data_ptr(self):
        return self.values_on_cpu.data_ptr()

    def __reduce_ex__(self, protocol):
        return self.values_on_cpu.__reduce_ex__(protocol)

    def __format__(self, specification):
        return format(self.values_on_cpu, specification)

    def __deepcopy__(self, memo):
        return self.clone()

    def tolist(self):
        return self.values_on_cpu.tolist()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if func is aten._has_compatible_shallow_copy_type.default:
            return False
        if func.overloadpacket is aten.to:  # in inference mode, it arrives whole
            return func.decompose(*args, **kwargs)
        on_cpu = [t for t in tree_leaves(args) if torch.is_tensor(t) and not isinstance(t, cls) and t.ndim]
        if on_cpu and func not in (aten.copy_.default, aten.index.Tensor):
            raise RuntimeError(f"{func} expected all tensors to be on the same device")
        stays = (kwargs.get("device") or DEVICE).type == DEVICE.type
        if "device" in kwargs:
            kwargs["device"] = "cpu"
        plain_args, kwargs = tree_map_only(cls, lambda tensor: tensor.values_on_cpu, (args, kwargs))
        result = func(*plain_args, **kwargs)
        if func._schema.name.endswith("_"):
            return args[0] if func._schema.returns else None
        return tree_map_only(torch.Tensor, cls, result) if stays else result


def _factory(func):
    return lambda *args, **kwargs: OnDevice(func(*args, **{**kwargs, "device": "cpu"}))


def _copy_from(source, target, non_blocking=False):
    getattr(target, "values_on_cpu", target).copy_(getattr(source, "values_on_cpu", source))
    return target


library = torch.library.Library("aten", "IMPL")
library.impl("empty.memory_format", _factory(aten.empty.memory_format), "PrivateUse1")
library.impl("empty_strided", _factory(aten.empty_strided.default), "PrivateUse1")
library.impl("_copy_from", _copy_from, "PrivateUse1")


class WithoutCpuBackend(DDPStrategy):
    """The first of two ranks. The second does not exist, and so adds no rows."""

    world_size, root_device = 2, DEVICE

    def __init__(self):
        super().__init__(parallel_devices=[torch.device("cpu")])
        ddp._sync_module_states = self._do_nothing
        dist.all_gather_object = lambda gathered, value: gathered.__setitem__(slice(None), [value])
        dist.distributed_c10d._get_default_store = dist.HashStore
        dist.gather_object = lambda value, gathered, dst: dist.all_gather_object(gathered, value)

    def reduce(self, tensor, group=None, reduce_op="mean"):
        if tensor.device != DEVICE:
            raise RuntimeError("No backend type associated with device type cpu")
        return 2 * tensor if reduce_op == "sum" else tensor

    def _do_nothing(self, *args, **kwargs):
        pass

    _configure_launcher = setup_environment = configure_ddp = _register_ddp_hooks = barrier = _do_nothing

    def broadcast(self, value, src=0):
        return value
