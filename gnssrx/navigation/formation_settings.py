"""The ``[formation]`` and ``[inertial]`` tables."""

from pathlib import Path
from typing import Annotated

from pydantic import Field

from gnssrx.core.settings import Positive, Problem, Settings
from gnssrx.navigation.settings import FilterSettings

_Length = Annotated[float, Field(ge=-100, le=100)]
Offset = tuple[_Length, _Length, _Length]


class MemberSettings(Settings):
    """One of the two spacecraft. None: as the top-level keys and ``[filter]`` say."""

    prior: Path | None = None
    area_to_mass_m2pkg: float | None = Field(default=None, ge=0, le=100)
    antenna_offset_m: Offset | None = None  # on body axes if there is an attitude
    attitude: Path | None = None
    burns: Path | None = None
    control: Path | None = None
    thrust_error: float = Field(default=0.1, ge=0, le=10)  # σ, as a share of what the files say


class FormationSettings(Settings):
    fix_integers: bool = True
    predict_interval_s: float | None = Field(default=None, ge=0.1, le=60)  # None: no predicted.csv
    a: MemberSettings = MemberSettings()
    b: MemberSettings = MemberSettings()


class SensorSettings(Settings):
    """The grade of an inertial unit and a star tracker: σ on each axis."""

    accelerometer_bias_ug: Positive = 50.0
    accelerometer_noise_ug_rthz: Positive = 20.0
    gyro_bias_degph: Positive = 0.002
    gyro_noise_deg_rth: Positive = 0.002
    scale_error_ppm: float = Field(default=100.0, ge=0, le=1e5)  # and coupling between axes
    star_tracker_arcsec: tuple[Positive, Positive, Positive] = (6.0, 6.0, 40.0)  # about x, y, z


class InertialSettings(SensorSettings):
    imu: Path
    star_tracker: Path


class PairSettings(Problem):
    filter: FilterSettings = FilterSettings()
    formation: FormationSettings = FormationSettings()
