"""The ``[filter]`` table."""

from collections.abc import Sized
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from gnssrx.core.settings import AnyCase, Settings

Method = Literal["range", "position", "trajectory", "trajectory-published", "kinematic", "fix"]
_Noise = Annotated[float, Field(ge=0, le=1e-12)]
_Offset = Annotated[float, Field(ge=-100, le=100)]


class FilterSettings(Settings):
    """The defaults suit any spacecraft from low orbit to the Moon."""

    method: Annotated[Method, AnyCase] = "range"
    carrier: bool = True
    landed: bool = False  # at rest on the Moon
    antenna_offset_m: tuple[_Offset, _Offset, _Offset] = (0.0, 0.0, 0.0)  # radial, along, normal
    gravity_degree: int = Field(default=70, ge=0, le=70)
    area_to_mass_m2pkg: float = Field(default=0.01, ge=0, le=100)
    acceleration_sigma_mps2: float = Field(default=0.0, ge=0, le=100)  # of venting and thrusters
    clock_noise: tuple[_Noise, _Noise] | None = None  # h0 and h-2; None: those of the oscillator
    ephemeris_sigma_m: float | None = Field(default=None, ge=0, le=1e4)  # None: from the source
    ionosphere_sigma_m: float = Field(default=1.0, ge=0, le=100)  # at L1, to the zenith from 450 km
    ionosphere_mask_m: float = Field(
        default=1e6, ge=0, le=2e7
    )  # the height below which a ray is in it

    @field_validator("antenna_offset_m", mode="before")
    @classmethod
    def _three(cls, value: Any) -> Any:
        value = value.split(",") if isinstance(value, str) else value
        if not isinstance(value, Sized) or len(value) != 3:
            raise ValueError("give three lengths, radial, along-track and normal, such as 0.45,0,0")
        return value
