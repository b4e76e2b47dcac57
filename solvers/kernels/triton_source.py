"""Writes the source of a Triton kernel for a list of operations.

Each thread computes whole pixels of the outputs, from the input tensors, with nothing stored in between. Sizes,
strides and numbers are arguments, so one kernel serves all frames and cameras.
"""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

# The size of a thread block: in values if a pixel's channels are one vector, and in pixels if they are interleaved.
_BLOCK_VALUES, _BLOCK_PIXELS = 2048, 128

#: The kinds of node whose first input's height and width are passed to the kernel.
BOUNDED = ("window", "gather", "interpolate")

# `operators.py` has the reference for each. All arithmetic is in float32.
_FORMULAS = {
    "ADD": "{a} + {b}",
    "SUBTRACT": "{a} - {b}",
    "MULTIPLY": "{a} * {b}",
    "DIVIDE": "{a} / {b}",
    "MAXIMUM": "tl.where({a} < {b}, {b}, {a})",
    "MINIMUM": "tl.where({a} > {b}, {b}, {a})",
    "AT_LEAST": "({a} >= {b}).to(tl.float32)",
    "THRESHOLD": "tl.maximum({a} - tl.maximum({b}, 0.0), tl.minimum({b}, 0.0))",
    "GATE": "{a} / (1 + tl.exp(tl.minimum(-{b}, 60.0)))",
    "COMPRESS": "{a} * tl.rsqrt(tl.sqrt({a} * {a} + {b}))",
    "EXPAND": "{a} * tl.sqrt({a} * {a} * 0.5 + tl.sqrt({a} * {a} * ({a} * {a}) * 0.25 + {b}))",
    "ABSOLUTE": "tl.abs({a})",
    "ROOT": "tl.sqrt({a})",
    "INVERSE_ROOT": "tl.rsqrt({a})",
    "LOGARITHM": "tl.log({a})",
    "EXPONENTIAL": "tl.exp({a})",
    "SILU": "{a} / (1 + tl.exp(tl.minimum(-{a}, 60.0)))",
    "FINITE": "tl.where(tl.abs({a}) < float('inf'), {a}, ({a} > 0).to(tl.float32))",
}


class Node(NamedTuple):
    """An image, made from the earlier ones at `inputs`.

    The kinds, with their options:
        tensor, number: the next entry of the program's `tensors` or `numbers`.
        same: its input, to be stored in another type or layout.
        map (operation): one of `_FORMULAS`.
        join, and channels (first): concatenate channels, and slice them.
        window (side, step, first row, first column, border): means of squares. The border is "zero", "edge" or
            "wrap", or "" if none is read.
        gather: its first input, at the rows and columns that the other two hold.
        fold, and unfold (block rows, block columns, step between channels, step between sites): pixels to channels,
            and back.
        interpolate (scale): bilinear.
    """

    kind: str
    channels: int
    inputs: list[int]
    options: tuple[Any, ...]


class Output(NamedTuple):
    node: int
    dtype: str
    planar: bool


class Kernel:
    """The source of a program's kernel.

    Args:
        text: its nodes and outputs, as JSON.
    """

    def __init__(self, text: str) -> None:
        nodes, outputs = json.loads(text)
        self.nodes, self.outputs = [Node(*node) for node in nodes], [Output(*output) for output in outputs]
        self.block = 4 * _BLOCK_PIXELS
        self._lines: list[str] = []
        self._names: dict[str, str] = {}
        self._values: dict[tuple[int, int | str, str, str], str] = {}
        self._masks: dict[int | str, str] = {}
        # A node that selects its input by channel needs the channel as a constant when the source is generated.
        self._by_channel: list[bool] = []
        for node in self.nodes:
            picks = node.kind in ("join", "fold") or any(self._by_channel[i] for i in node.inputs)
            self._by_channel.append(picks and node.channels > 1)
        for place, output in enumerate(self.outputs):
            self._store(f"out{place}", output)

    def _of_kind(self, *kinds: str) -> list[int]:
        return [place for place, node in enumerate(self.nodes) if node.kind in kinds]

    def source(self) -> str:
        tensors = [*(f"in{i}" for i in self._of_kind("tensor")), *(f"out{i}" for i in range(len(self.outputs)))]
        arguments = [
            *(name + part for name in tensors for part in ("", "_n", "_c", "_y", "_x")),
            *(f"number{i}" for i in self._of_kind("number")),
            "height, width",
            *(f"height{i}, width{i}" for i in self._of_kind(*BOUNDED)),
        ]
        start = [
            "n = tl.program_id(1).to(tl.int64)",
            f"pixel = tl.program_id(0).to(INDEX) * {self.block} + tl.arange(0, {self.block})[:, None]",
            "inside = pixel < height * width",
            # Threads past the end repeat the last pixel, so that no load needs a mask.
            "y = tl.minimum(pixel, height * width - 1) // width",
            "x = tl.minimum(pixel, height * width - 1) % width",
        ]
        return "\n    ".join([f"def fused({', '.join(arguments)}, INDEX: tl.constexpr):", *start, *self._lines]) + "\n"

    def _let(self, expression: str) -> str:
        if expression not in self._names:
            self._names[expression] = f"v{len(self._names)}"
            self._lines.append(f"{self._names[expression]} = {expression}")
        return self._names[expression]

    def _vector(self, count: int) -> str:
        """A vector of the channel indices below `count`. Triton's lengths are powers of two, so it gets a mask."""
        width = 1 << (count - 1).bit_length()
        name = self._let(f"tl.arange(0, {width})[None, :]  # {count} channels")
        self._masks[name] = self._let(f"{name} < {count}")
        return name

    def _store(self, out: str, output: Output) -> None:
        def store(channel: int | str, mask: str, value: str) -> None:
            place = f"{out} + n * {out}_n + (y * {out}_y + x * {out}_x + ({channel}) * {out}_c)"
            self._lines.append(f"tl.store({place}, {value}.to(tl.{output.dtype}), {mask})")

        first = 0
        for part in self._parts(output.node, output.planar):
            if isinstance(part, int):
                count = self.nodes[part].channels
                self.block = min(self.block, max(16, _BLOCK_VALUES >> (count - 1).bit_length()))
                value = self._value(part, self._vector(count), "y", "x")
            else:
                count, value = len(part), self._side_by_side([self._value(i, c, "y", "x") for i, c in part])
            if count == 1:
                store(first, "inside", value)
            else:
                store(f"{first} + {self._vector(count)}", f"inside & {self._masks[self._vector(count)]}", value)
            first += count

    def _parts(self, index: int, planar: bool) -> list[Any]:
        """The groups that are each written by one store, in order: a node as a vector, or a list of (node, channel)."""
        node = self.nodes[index]
        if node.kind in ("same", "join"):
            parts: list[Any] = []
            for part in (part for each in node.inputs for part in self._parts(each, planar)):
                if parts and not planar and isinstance(part, list) and isinstance(parts[-1], list):
                    parts[-1] += part
                else:
                    parts.append(part)
            return parts
        # From this many channels, those of a pixel are one vector. Fewer are computed one by one.
        wide = 8
        if not planar and node.channels >= wide and not self._by_channel[index]:
            return [index]
        planes = [(index, channel) for channel in range(node.channels)]
        return [[plane] for plane in planes] if planar else [planes]

    def _side_by_side(self, values: Sequence[str]) -> str:
        """Planes as one vector, so that neighbouring threads write neighbouring addresses."""
        if len(values) == 1:
            return values[0]
        self.block, width = min(self.block, _BLOCK_PIXELS), 1 << (len(values) - 1).bit_length()
        full = [self._let(f"tl.where(inside, {value}, 0.0)") for value in values]

        def joined(planes: Sequence[str]) -> str:
            return (
                planes[0] if len(planes) == 1 else self._let(f"tl.join({joined(planes[::2])}, {joined(planes[1::2])})")
            )

        return self._let(f"tl.reshape({joined(full + full[-1:] * (width - len(full)))}, (pixel.shape[0], {width}))")

    def _value(self, index: int, channel: int | str, y: str, x: str) -> str:
        """The variable that holds a node's value at (y, x). `channel` is a number, or a scalar or vector variable."""
        node = self.nodes[index]
        key = (index, 0 if node.channels == 1 else channel, y, x)
        if key not in self._values:
            self._values[key] = getattr(self, f"_{node.kind}")(node, *key)
        return self._values[key]

    def _moved(self, channel: int | str, times: int, plus: int | str) -> int | str:
        if isinstance(channel, int) and isinstance(plus, int):
            return channel * times + plus
        name = self._let(f"{channel} * {times} + {plus}")
        if channel in self._masks:
            self._masks[name] = self._masks[channel]
        return name

    def _tensor(self, node: Node, i: int, c: int | str, y: str, x: str) -> str:
        place = f"in{i} + n * in{i}_n + ({y} * in{i}_y + {x} * in{i}_x + {c} * in{i}_c)"
        return self._let(f"tl.load({place}{f', {self._masks[c]}, 1' if c in self._masks else ''}).to(tl.float32)")

    def _number(self, node: Node, i: int, c: int | str, y: str, x: str) -> str:
        return self._let(f"tl.full((1, 1), number{i}, tl.float32)")

    def _same(self, node: Node, i: int, c: int | str, y: str, x: str) -> str:
        return self._value(node.inputs[0], c, y, x)

    def _map(self, node: Node, i: int, c: int | str, y: str, x: str) -> str:
        values = [self._value(each, c, y, x) for each in node.inputs]
        return self._let(_FORMULAS[node.options[0]].format(a=values[0], b=values[-1]))

    def _join(self, node: Node, i: int, c: int, y: str, x: str) -> str:
        planes = [(each, channel) for each in node.inputs for channel in range(self.nodes[each].channels)]
        return self._value(*planes[c], y, x)

    def _channels(self, node: Node, i: int, c: int | str, y: str, x: str) -> str:
        return self._value(node.inputs[0], self._moved(c, 1, node.options[0]), y, x)

    def _fold(self, node: Node, i: int, c: int, y: str, x: str) -> str:
        return self._value(
            node.inputs[0], c // 4, self._let(f"2 * {y} + {c // 2 % 2}"), self._let(f"2 * {x} + {c % 2}")
        )

    def _unfold(self, node: Node, i: int, c: int | str, y: str, x: str) -> str:
        rows, columns, channel_step, site_step = node.options
        site = self._let(f"({y} % {rows} * {columns} + {x} % {columns}) * {site_step}")
        block = self._let(f"{y} // {rows}"), self._let(f"{x} // {columns}")
        if not self._by_channel[node.inputs[0]]:
            return self._value(node.inputs[0], self._moved(c, channel_step, site), *block)
        sites = range(0, rows * columns * site_step, site_step)
        each = [(at, self._value(node.inputs[0], self._moved(c, channel_step, at), *block)) for at in sites]
        return self._let(" + ".join(f"tl.where({site} == {at}, {value}, 0.0)" for at, value in each))

    def _clamped(self, line: str, length: str) -> str:
        return self._let(f"tl.minimum(tl.maximum({line}, 0), {length} - 1)")

    def _window(self, node: Node, i: int, c: int | str, y: str, x: str) -> str:
        side, step, down, right, border = node.options

        def lines(line: str, start: int, length: str) -> list[tuple[str, str]]:
            """Pairs of each requested row or column, and the one that is read for it after border handling."""
            wanted = [self._let(f"{line} * {step} + {start + more}") for more in range(side)]
            if border == "wrap":
                return [(at, self._let(f"({at} % {length} + {length}) % {length}")) for at in wanted]
            return [(at, self._clamped(at, length) if border else at) for at in wanted]

        terms = []
        for wanted_row, row in lines(y, down, f"height{i}"):
            for wanted_column, column in lines(x, right, f"width{i}"):
                value, within = (
                    self._value(node.inputs[0], c, row, column),
                    f"({wanted_row} == {row}) & ({wanted_column} == {column})",
                )
                terms.append(f"tl.where({within}, {value}, 0.0)" if border == "zero" else value)
        return self._let(f"({' + '.join(terms)}) * {side**-2}" if side > 1 else terms[0])

    def _gather(self, node: Node, i: int, c: int | str, y: str, x: str) -> str:
        image, *lines = node.inputs
        row, column = (self._value(each, c, y, x) + ".to(tl.int32)" for each in lines)
        return self._value(image, c, self._clamped(row, f"height{i}"), self._clamped(column, f"width{i}"))

    def _interpolate(self, node: Node, i: int, c: int | str, y: str, x: str) -> str:
        def between(line: str, length: str) -> list[tuple[str, str]]:
            """The two nearest lines, each with its share."""
            place = self._let(f"tl.maximum(({line} + 0.5) / {node.options[0]} - 0.5, 0.0)")
            first = self._let(f"{place}.to(tl.int32)")
            share = self._let(f"{place} - {first}")
            return [(first, f"(1 - {share})"), (self._clamped(f"{first} + 1", length), share)]

        corners = [(*row, *column) for row in between(y, f"height{i}") for column in between(x, f"width{i}")]
        return self._let(" + ".join(f"{self._value(node.inputs[0], c, r, k)} * {a} * {b}" for r, a, k, b in corners))
