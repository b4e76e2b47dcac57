"""The names that users choose among. Commands list them without importing torch."""

from typing import Literal, get_args

Packing = Literal["none", "mipi", "lsb", "msb", "gige", "pisp"]
#: The depths that each packing can have. MIPI is CSI-2's, lsb is GenICam's "p", and gige is its "Packed".
#: pisp is the Raspberry Pi 5's compression of 16-bit samples to a byte each.
DEPTHS = {"mipi": (10, 12, 14), "lsb": (10, 12, 14), "msb": (10, 12, 14), "gige": (10, 12), "pisp": (16,)}

#: How pictures are developed. See `camsim.develop`.
Look = Literal["finished", "plain", "tone-mapped"]
LOOKS = get_args(Look)

#: How `calibrate psf` stores a blur.
BlurModel = Literal["auto", "lens", "grid", "defocus"]

#: What a command gets for a lone "-", which the parser would take for a flag.
DASH = " -"
