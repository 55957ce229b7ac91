"""Cube files, with a Gaussian density whose Hartree energy is known."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_mcot.chem.density.grids import UniformGrid
from torch_mcot.chem.sources.cube import write_cube
from torch_mcot.chem.sources.load import load_density

CENTRE = np.array([1.0, -2.0, 0.5])
BOX = 0.5 * np.eye(3)
HARTREE = 2 * np.sqrt(2 / np.pi)


def gaussian(offsets):
    return 2 * np.exp(-(offsets**2).sum(axis=1)) / np.pi**1.5


def cube(
    function=gaussian,
    axes=BOX,
    shape=(15, 16, 17),
    atoms=((2, 2.0),),
    angstrom=False,
    width=6,
    per_voxel=1,
    orbital_ids=False,
    title="density",
):
    """Write the text by hand, so that the reader is not tested against our own writer."""
    origin = CENTRE - (np.array(shape) // 2) @ axes
    values = function(np.array(list(np.ndindex(shape))) @ axes + origin - CENTRE)
    words = [f"{(-1) ** i * v:13.5E}" for v in values for i in range(per_voxel)]

    def vector(x):
        return "".join(f"{c * (0.529177211 if angstrom else 1):14.8f}" for c in x)

    extra = f" {per_voxel}" if per_voxel > 1 and not orbital_ids else ""
    lines = [title, "", f"{-len(atoms) if orbital_ids else len(atoms):5d}{vector(origin)}{extra}"]
    lines += [f"{-n if angstrom else n:5d}{vector(a)}" for n, a in zip(shape, axes, strict=True)]
    lines += [f"{z:5d}{q:12.6f}{vector(CENTRE + 2 * i)}" for i, (z, q) in enumerate(atoms)]
    if orbital_ids:
        lines.append(" ".join(map(str, [per_voxel, *range(1, per_voxel + 1)])))
    lines += ["".join(words[i : i + width]) for i in range(0, len(words), width)]
    return "\n".join(lines) + "\n"


CLEAN = cube()
FIRST_VALUE = CLEAN.splitlines()[7].split()[0]


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cubes")

    def write_and_load(content, name="density.cube", **options):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_density(folder / name, **options)

    return write_and_load


FORMS = {
    "clean": CLEAN,
    "angstrom": cube(angstrom=True),
    "orbital ids": cube(orbital_ids=True, per_voxel=2),
    "four values a voxel": cube(per_voxel=4),
    "touching columns": cube(per_voxel=2).replace(" -", "-"),
    "one value a row": cube(width=1),
    "exponent without E": CLEAN.replace(FIRST_VALUE, "0.33004-101", 1),
    "D exponents": CLEAN.replace("E", "D"),
    "no atoms": cube(atoms=()),
    "zero charges": cube(atoms=((2, 0.0),)),
    "ghosts": cube(atoms=((2, 2.0), (2, 0.0), (0, 0.0))),
    "skewed": cube(
        axes=np.array([[0.5, 0, 0], [0.25, 0.45, 0], [0.1, -0.1, -0.5]]), shape=(19, 19, 19)
    ),
    "utf-16 and crlf": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "no last line end": CLEAN.rstrip(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_density(load, form):
    density = load(FORMS[form])
    assert density.num_electrons == 2
    assert abs(density.hartree - HARTREE) < min(density.hartree_error, 1e-5)
    np.testing.assert_allclose(density.nuclei, [CENTRE], atol=1e-6)
    np.testing.assert_allclose(density.masses @ density.points / 2, CENTRE, atol=1e-5)


def test_a_cube_is_recognised_without_its_suffix(load):
    assert load(CLEAN, name="output.txt").spacing == 0.5


@pytest.mark.parametrize("charge", [2.0, 0.0, 12.0])
def test_a_valence_only_density_is_recognised(load, charge):
    density = load(cube(atoms=((12, charge),)))
    assert (density.num_electrons, density.core_electrons.tolist()) == (2, [10])
    assert "valence-only" in density.notes[0]


def test_an_ion_is_not_guessed_where_the_grid_could_miscount_the_core(load):
    text = cube(lambda x: 1.5 * 2.2**3 * gaussian(2.2 * x), axes=0.8 * BOX, atoms=((4, 4.0),))
    with pytest.raises(ValueError, match="tell an ion from an integration error"):
        load(text)
    density = load(text, num_electrons=3)
    assert not density.core_electrons.any()
    assert "net charge of +1" in density.notes[-1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (cube(lambda x: x[:, 0] * gaussian(x)), "negative: it is an orbital"),
        (cube(title="Property: Psi_a_1_1-A1"), "this is an orbital"),
        (cube(title="Spin density from Total SCF Density"), "this is a spin density"),
        (cube(atoms=((1, 1.0),) * 7), "neutral atoms have 7.*spin density"),
        (cube(axes=5 * BOX, shape=(5, 5, 5)), "too coarse"),
        (cube(shape=(5, 5, 5)), "too coarse or too small"),
        (CLEAN[: CLEAN.index("\n", 9000)], "claims 4,080 values.*truncated"),
        (CLEAN[:-5], "truncated within its last value"),
        (CLEAN[:100], "truncated within its header"),
        (CLEAN.replace("   15 ", "99999999999 ", 1), "claims 27,199,999,999,728 values"),
        (CLEAN + "1.0\n", "holds 4,081"),
        (CLEAN.replace(FIRST_VALUE, "NaN", 1), "Line 8 holds 'NaN'"),
        (CLEAN.replace("   16 ", " many ", 1), "Line 5"),
        (cube(shape=(15, 15, 1)), "span no volume"),
        ("", "empty"),
    ],
    ids=lambda value: value if len(value) < 50 else "",
)
def test_refusals_name_the_cause(load, content, message):
    with pytest.raises(ValueError, match=message):
        load(content)


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(
    at=st.integers(0, 330) | st.integers(0, len(CLEAN)),
    removed=st.sampled_from([0, 1, 2, 13, len(CLEAN)]),
    inserted=st.binary(max_size=3) | st.text("-.E9 \n", max_size=3).map(str.encode),
)
def test_damage_gives_a_sound_density_or_a_value_error(load, at, removed, inserted):
    content = CLEAN.encode()
    try:
        density = load(content[:at] + inserted + content[at + removed :])
    except ValueError as error:
        # A ValueError from NumPy or Python would not end in a full stop.
        assert str(error).endswith(".")
        return
    assert density.masses.min() > 0
    assert density.masses.sum() == pytest.approx(density.num_electrons)
    # A changed digit can leave a valid file, but the count check bounds what it does.
    assert density.hartree == pytest.approx(HARTREE * (density.num_electrons / 2) ** 2, rel=0.3)


def test_a_written_cube_is_read_by_another_program(tmp_path):
    iodata = pytest.importorskip("iodata")
    nuclei = np.array([[0, 0, 0], [0.5, 1, -2.0]])
    grid = UniformGrid.around(nuclei, spacing=0.4, margin=1)
    points = grid.points()
    assert (points.min(axis=0) <= [-1, -1, -3]).all() and (points.max(axis=0) >= [1.5, 2, 1]).all()
    values = points @ [1, 10, 100]
    write_cube(tmp_path / "v.cube", grid, values, nuclei, [11, 1], core_electrons=[10, 0])
    data = iodata.load_one(str(tmp_path / "v.cube"))
    position = data.cube.origin + [1, 2, 3] @ data.cube.axes
    assert data.cube.data[1, 2, 3] == pytest.approx(position @ [1, 10, 100], rel=1e-5)
    assert (data.atnums.tolist(), data.atcorenums.tolist()) == ([11, 1], [1, 1])
    np.testing.assert_allclose(data.atcoords, nuclei)


def test_only_wavefunctions_need_the_chem_extra(tmp_path):
    (tmp_path / "a.cube").write_text(CLEAN)
    (tmp_path / "a.molden").write_text("[Molden Format]\n")
    script = (
        "import sys; sys.modules.update(pyscf=None, iodata=None, h5py=None);"
        "from torch_mcot.chem.sources.load import load_density as load;"
        "print(load(sys.argv[1] + '.cube').num_electrons); load(sys.argv[1] + '.molden')"
    )
    run = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "a"], capture_output=True, text=True
    )
    assert run.stdout == "2\n"
    assert "ImportError" in run.stderr and 'pip install ".[chem]"' in run.stderr
