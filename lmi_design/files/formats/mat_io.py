"""mat-io, the optional reader of MATLAB objects and v7.3 files."""

from pathlib import Path
from types import ModuleType

from ..._numerics.silence import quiet
from ...errors import FileError
from ..access import reading
from .variables import Variable, wrap

RESAVE_OBJECT = "[A,B,C,D] = ssdata(sys); Ts = sys.Ts; save('plant.mat','A','B','C','D','Ts','-v7')"
ADVICE = (
    f"Or save plain matrices: in MATLAB, save('plant.mat','-v7'), and for a model: {RESAVE_OBJECT}"
)


def require_mat_io(path: Path, what: str) -> ModuleType:
    """Return the mat-io package, or raise an error that says how to install it."""
    try:
        with quiet():
            import matio
    except ImportError:
        raise FileError(
            f"{path} {what}, which needs the extra lmi_design[matlab]. Install it with: "
            f'pip install "mat-io>=1.0.2"   {ADVICE}'
        ) from None
    return matio


def load_with_mat_io(path: Path, name: str) -> Variable:
    """Read one whole variable. The caller has checked its size."""
    matio = require_mat_io(path, "holds a MATLAB object")
    with reading(path, "MATLAB", ADVICE), quiet():
        return wrap(
            matio.load_from_mat(path, variable_names=[name], raw_data=True, spmatrix=False)[name]
        )
