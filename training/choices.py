"""The names that users choose among. Commands list them without importing torch."""

from typing import Literal

Model = Literal["auto", "lens", "grid", "defocus"]
