import runpy

import pytest
from common import ROOT


def test_the_curve_brackets_full_ci_and_ends_at_two_atoms(tmp_path):
    main = runpy.run_path(str(ROOT / "scripts" / "examples" / "dissociation.py"))["main"]
    near, far = main(["--lengths", "1.4", "10", "--out", str(tmp_path / "curve.png")])
    assert (
        near["Kohn-Sham SCE"] < near["Full CI"] - 0.2 and near["Full CI"] < near["Restricted PBE"]
    )
    assert -5e-3 < far["Kohn-Sham SCE"] - far["Full CI"] < 0
    assert far["Restricted Hartree-Fock"] == pytest.approx(-0.76392, abs=1e-5)
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")
