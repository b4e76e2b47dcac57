"""The names that users choose among. Commands list them without importing torch."""

from typing import Literal, get_args

Packing = Literal["none", "mipi", "lsb", "msb", "gige", "pisp"]
#: The bit depths of each packing. mipi is CSI-2's packing, lsb is GenICam's "p", and gige is GenICam's "Packed".
#: pisp is the Raspberry Pi 5's compression of 16-bit samples to a byte each.
DEPTHS = {"mipi": (10, 12, 14), "lsb": (10, 12, 14), "msb": (10, 12, 14), "gige": (10, 12), "pisp": (16,)}

#: How pictures are developed. See `camsim.develop`.
Look = Literal["finished", "plain", "tone-mapped"]
LOOKS = get_args(Look)

#: How `calibrate psf` stores a blur.
BlurModel = Literal["auto", "lens", "grid", "defocus"]

#: Replaces a lone "-" argument, which the parser would otherwise treat as a flag.
DASH = " -"
