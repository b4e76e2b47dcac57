"""A stand-in GPU with real values. Its tensors live on the CPU, say that they do not, and keep a GPU's rules.

It refuses tensors on two devices, `.numpy()`, and on Apple's device float64 and pooling by sizes that do not divide.
It rounds to float16 and TF32 where a card would, and records and replays CUDA graphs, in which nothing may wait for
the device. It cannot show what drivers, cuDNN or NCCL do, nor how long anything takes.
"""

import sys
import threading
from collections import Counter
from contextlib import contextmanager, nullcontext
from pathlib import Path
from unittest import mock

import torch
import torch._dynamo  # it looks into torch's functions as it loads, so that must come before any is replaced
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

PACKAGES = ("camsim", "solvers", "training")
# The host waits for these, since it needs their values or their shapes.
WAITING = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "_unique2", "_linalg_check_errors", "bincount"}
PRODUCTS = {"mm", "bmm", "addmm", "baddbmm"}
# These may take tensors from both devices.
CROSSING = {"copy_", "__set__", "__getitem__", "__setitem__", "_has_compatible_shallow_copy_type", "backward", "grad"}
HostGenerator = torch.Generator


def tensors_in(*values):
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]


def storage_of(tensor):
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    with torch._C.DisableTorchFunction():
        return None if tensor._is_zerotensor() else tensor.untyped_storage()


def is_placed(tensor):
    return getattr(storage_of(tensor), "placed", False)


def placed(tensor, there=True):
    if (storage := storage_of(tensor)) is not None:
        storage.placed = there
    return tensor


def ten_bits(values):
    """As tensor cores read float32."""
    fraction, exponent = torch.frexp(values)
    return torch.ldexp((fraction * 2048).round() / 2048, exponent)


class Transfer(torch.autograd.Function):
    @staticmethod
    def forward(tensor, there):
        return placed(tensor.clone(), there)

    @staticmethod
    def setup_context(context, inputs, output):
        context.there = inputs[1]

    @staticmethod
    def backward(context, gradient):
        return placed(gradient.clone(), not context.there), None


class Thread(threading.local):
    """What one thread is doing."""

    creating = False  # whether tensors that come from no others belong on the device
    graph = None


class Gpu:
    """`counts` has how often it saw a "launch", a "wait" and a "replay"."""

    def __init__(self, kind):
        self.device, self.counts, self.thread = torch.device(kind, 0 if kind == "cuda" else None), Counter(), Thread()

    def means(self, device):
        return isinstance(device, int) or torch.device(device).type == self.device.type

    def wait(self, cause):
        self.counts["wait"] += 1
        if self.thread.graph is not None:
            raise RuntimeError(f"{cause} waits for the device, while a graph is recorded")

    def moved(self, tensor, there, waits=True):
        if waits or self.thread.graph is not None:
            self.wait("a copy between devices")
        self.check_type(tensor, there)
        return Transfer.apply(tensor, there)

    def check_type(self, tensor, there=True):
        if there and self.device.type == "mps" and tensor.dtype in (torch.float64, torch.complex128):
            raise TypeError("MPS has no float64")

    @contextmanager
    def present(self):
        with Placement(self), Arithmetic(self):
            yield

    @contextmanager
    def recording(self, graph, **_):
        self.thread.graph = graph
        try:
            yield
        finally:
            self.thread.graph = None


class Placement(TorchFunctionMode):
    """Where tensors say that they are, and how they move."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_function__(self, function, types, args=(), kwargs=None):
        gpu, name, kwargs = self.gpu, getattr(function, "__name__", ""), dict(kwargs or {})
        if name == "__get__":
            return self.attribute(function, args[0])
        if name in ("to", "cpu", "cuda", "type_as") and isinstance(args[0], Tensor):
            return self.converted(name, *args, **kwargs)
        if name == "pin_memory":
            return args[0].clone()
        if name == "encode_jpegs_cuda":
            assert all(is_placed(each) and each.is_contiguous() and len(each) == 3 for each in args[0])
            return [placed(torch.ops.image.encode_jpeg(each, args[1])) for each in args[0]]
        given = tensors_in(args, kwargs)
        there = any(map(is_placed, given))
        if there:
            self.check(name, given, args)
        if kwargs.get("device") is not None and (there := gpu.means(kwargs["device"])):
            kwargs["device"] = "cpu"
        generator = kwargs.get("generator") or next((each for each in args if isinstance(each, HostGenerator)), None)
        if generator is not None and gpu.means(generator.device) != there:
            raise RuntimeError(f"{name} was given a generator of another device")
        if name in ("tensor", "as_tensor", "new_tensor") and there and not any(map(is_placed, tensors_in(args[-1]))):
            return gpu.moved(function(*args, **kwargs), True)
        before, gpu.thread.creating = gpu.thread.creating, there
        try:
            result = function(*args, **kwargs)
        finally:
            gpu.thread.creating = before
        if name == "_parse_to" and tensors_in(args) and there:
            return (gpu.device, *result[1:])
        return placed(result, there) if name == "__deepcopy__" else result

    def attribute(self, getter, tensor):
        name = getattr(getter.__self__, "__name__", "")
        if name not in ("device", "is_cpu", "is_cuda", "is_mps") or not is_placed(tensor):
            return getter(tensor)
        return self.gpu.device if name == "device" else name == f"is_{self.gpu.device.type}"

    def converted(self, name, tensor, *args, device=None, dtype=None, non_blocking=False, **others):
        device = name if name in ("cpu", "cuda") else device
        for each in args:
            if isinstance(each, Tensor):
                device, dtype = self.gpu.device if is_placed(each) else "cpu", each.dtype
            elif isinstance(each, torch.dtype):
                dtype = each
            elif isinstance(each, str | torch.device):
                device = each
        if device is None or self.gpu.means(device) == is_placed(tensor):
            return tensor.to(dtype or tensor.dtype, **others)
        return self.gpu.moved(tensor.to(dtype or tensor.dtype, **others), not is_placed(tensor), not non_blocking)

    def check(self, name, given, args):
        if name in ("numpy", "__array__"):
            raise TypeError("a tensor on a GPU has no NumPy view")
        on_host = [tensor for tensor in given if tensor.ndim and not is_placed(tensor)]
        if on_host and (name not in CROSSING or (name == "__getitem__" and not is_placed(args[0]))):
            raise RuntimeError(f"{name} was given tensors on two devices")
        indices = args[1] if name in ("__getitem__", "__setitem__") else ()
        listed = any(isinstance(index, list) for index in (indices if isinstance(indices, tuple) else [indices]))
        if on_host or listed or name == "tolist":
            self.gpu.wait(name)


class Arithmetic(TorchDispatchMode):
    """Each launch: its rounding, the device of its results, and its place in a graph."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        gpu, name, kwargs = self.gpu, operator._opname, kwargs or {}
        with torch._C.DisableTorchFunction():
            given = tensors_in(args, kwargs)
            # A backward pass makes blank tensors on both devices. Each is placed when it meets one that is.
            backward = torch._C._current_graph_task_id() >= 0
            if not (any(map(is_placed, given)) if given else gpu.thread.creating and not backward):
                return operator(*args, **kwargs)
            if name in WAITING or (name.startswith("index") and any(t.dtype == torch.bool for t in given[1:])):
                gpu.wait(name)
            uneven = name == "_adaptive_avg_pool2d" and any(map(int.__mod__, args[0].shape[-2:], args[1]))
            if uneven and gpu.device.type == "mps":
                raise RuntimeError("MPS pools only by sizes that divide")
            result = self.computed(operator, args, kwargs)
            old = {id(storage_of(tensor)) for tensor in given if is_placed(tensor) or not backward}
            new = [placed(tensor) for tensor in tensors_in(result) if id(storage_of(tensor)) not in old]
            for tensor in new:
                gpu.check_type(tensor)
            if (new or operator._schema.is_mutable) and "empty" not in name:
                gpu.counts["launch"] += 1
                if gpu.thread.graph is not None:
                    gpu.thread.graph.launches.append((lambda: self.computed(operator, args, kwargs), result))
            return result

    def computed(self, operator, args, kwargs):
        name = operator._opname
        if name in ("convolution", "_convolution"):
            factors, rounds = (0, 1), name == "convolution" or args[-1]
        elif name in PRODUCTS:
            factors, rounds = (len(args) - 2, len(args) - 1), torch.get_float32_matmul_precision() != "highest"
        else:
            return operator(*args, **kwargs)
        dtype = args[factors[0]].dtype
        if dtype != args[factors[1]].dtype:
            raise RuntimeError(f"{name} was given two types")
        if dtype == torch.float16:  # summed in float32, which a CPU is also far quicker at
            return operator(*(each.float() if isinstance(each, Tensor) else each for each in args), **kwargs).half()
        if rounds and dtype == torch.float32 and self.gpu.device.type == "cuda":
            args = [ten_bits(each) if place in factors else each for place, each in enumerate(args)]
        return operator(*args, **kwargs)


class Graph:
    """Repeats the same launches on the same memory."""

    def __init__(self, gpu):
        self.gpu, self.launches = gpu, []

    def replay(self):
        self.gpu.counts["replay"] += 1
        with torch._C.DisableTorchFunction(), _disable_current_modes():
            for launch, result in self.launches:
                for slot, value in zip(tensors_in(result), tensors_in(launch()), strict=True):
                    if slot is not value:
                        slot.copy_(value)


def generator_class(gpu):
    class Generator(HostGenerator):
        def __new__(cls, device="cpu"):
            return super().__new__(cls)

        def __init__(self, device="cpu"):
            self.claimed = gpu.device if gpu.means(device) else torch.device("cpu")

        device = property(lambda self: self.claimed)

    return Generator


def for_camsim(value, real):
    """Only our packages are told of the device. torch itself would go and look for its driver."""
    return lambda: value if sys._getframe(1).f_globals["__name__"].partition(".")[0] in PACKAGES else real()


def install(kind, monkeypatch):
    """Make a device of that kind, "cuda" or "mps", the machine's only GPU. Use it inside its `present()`."""
    gpu, nothing, run = Gpu(kind), lambda *_, **__: None, threading.Thread.run
    replaced = {
        "is_available": for_camsim(kind == "cuda", lambda: False),
        "device_count": for_camsim(int(kind == "cuda"), lambda: 0),
        "is_current_stream_capturing": lambda: gpu.thread.graph is not None,
        "is_bf16_supported": lambda **_: False,
        "get_device_name": lambda _: Path(__file__).stem,
        "mem_get_info": lambda _: (24 << 30, 24 << 30),
        "CUDAGraph": lambda: Graph(gpu),
        "graph": gpu.recording,
        **dict.fromkeys(("memory_reserved", "memory_allocated"), lambda _: 0),
        **dict.fromkeys(("set_device", "synchronize", "empty_cache", "_lazy_init"), nothing),
        **dict.fromkeys(("device", "stream"), lambda _: nullcontext()),
        **dict.fromkeys(("Stream", "Event", "current_stream"), lambda *_, **__: mock.Mock()),
    }
    for name, value in replaced.items():
        monkeypatch.setattr(torch.cuda, name, value)
    for name in ("synchronize", "empty_cache"):
        monkeypatch.setattr(torch.mps, name, nothing)
    monkeypatch.setattr(torch.backends.mps, "is_available", for_camsim(kind == "mps", lambda: False))
    monkeypatch.setattr(torch, "Generator", generator_class(gpu))
    monkeypatch.setattr(torch.optim.Optimizer, "_accelerator_graph_capture_health_check", nothing, raising=False)
    monkeypatch.setattr("solvers.kernels.paths._disable_current_modes", nullcontext)
    # Modes belong to a thread, and readers and writers have threads of their own.
    monkeypatch.setattr(threading.Thread, "run", gpu.present()(run))
    return gpu
