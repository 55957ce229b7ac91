"""Tables mean what they say: names, labels, indices and masks, from frames and from files."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_mcot.marginals import Gaussian, Samples
from torch_mcot.marginals.inputs import as_law, as_laws

pytestmark = pytest.mark.filterwarnings("error")

POINTS = np.array([[4.5, 20.25], [5.25, 18.5], [6.5, 23.75], [3.75, 21.5]])


def frame(names, points=POINTS):
    return pd.DataFrame(points, columns=names.split(","))


@pytest.fixture(params=["frame", "samples", "records", "file"])
def table(request, tmp_path):
    """Turns a frame into each form that keeps its names."""

    def file(given):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.csv"
        given.to_csv(path, index=False)
        return path

    forms = {"frame": lambda given: given, "samples": Samples, "file": file}
    return forms.get(request.param, lambda given: given.to_records(index=False))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("age,income", "income,age"),
        ("Temp (min),Temp (max)", "Temp (max),Temp (min)"),
        ("pos[0],pos[1]", "pos[1],pos[0]"),
        ("r,R", "R,r"),
        ("unit price,depth (m)", "Depth,UnitPrice"),
    ],
)
def test_columns_are_matched_by_name(table, first, second):
    laws = as_laws([POINTS, frame(first), table(frame(second, POINTS[:, ::-1]))])
    assert all(law.points.tolist() == POINTS.tolist() for law in laws)


@given(st.permutations(range(4)), st.permutations(range(4)))
def test_any_order_of_columns_and_rows_gives_the_same_law(columns, rows):
    whole = pd.DataFrame(np.c_[POINTS, -POINTS])
    masses = pd.Series([1.0, 0.0, 2.0, 5.0])
    shuffled = Samples(whole.iloc[list(rows), list(columns)], masses)
    before = shuffled.points.clone()
    law = as_laws([whole, shuffled])[1]
    labels = np.array(rows)[law.rows]
    assert law.points.tolist() == whole.loc[labels].to_numpy().tolist()
    np.testing.assert_allclose(law.weights, masses[labels] / 8)
    assert torch.equal(shuffled.points, before)


@pytest.mark.parametrize(
    ("first", "second", "order", "message"),
    [
        ("lat,lon", "long,lat", [1, 0], "by position.*'long' with 'lon'"),
        ("a,b", "c,d", [0, 1], "by position"),
        ("x (m),y (m)", "x (km),y (km)", [0, 1], "units differ"),
        ("p (mW),q", "q,p (MW)", [1, 0], "units differ"),
        ("price_usd", "price_eur", [0], "units differ"),
    ],
)
def test_a_doubtful_pairing_is_told(table, first, second, order, message):
    points = POINTS[:, : len(order)]
    with pytest.warns(UserWarning, match=message):
        law = as_laws([table(frame(first, points)), table(frame(second, points))])[1]
    assert law.points.tolist() == points[:, order].tolist()


def test_a_row_of_units_is_neither_the_header_nor_forgotten(tmp_path):
    (path := tmp_path / "points.csv").write_text("depth,length\nm,km\n0.5,1.5\n")
    with pytest.warns(UserWarning, match="row 2"):
        law = as_law(path)
    with pytest.warns(UserWarning, match=r"units differ: 'length \(km\)' with 'length \(m\)'\."):
        assert as_laws([frame("length (m),depth (m)"), law])[1].points.tolist() == [[1.5, 0.5]]


def test_columns_that_share_a_name_keep_their_order():
    points = np.c_[POINTS, POINTS[:, 0] + 1]
    assert as_laws([frame("a,a,b", points)] * 2)[1].points.tolist() == points.tolist()
    with pytest.warns(UserWarning, match="by position"):
        law = as_laws([frame("a,a,b", points), frame("b,a,a", points[:, [2, 0, 1]])])[1]
    assert law.points.tolist() == points.tolist()


def test_chosen_columns_stay_where_they_were_put(tmp_path):
    frame("b,a").to_csv(path := tmp_path / "points.csv", index=False)
    assert as_laws([frame("p,q"), Samples.from_file(path, columns=[1, 2])])[1].dim == 2
    with pytest.warns(UserWarning, match="by position"):
        law = as_laws([frame("a,b"), Samples.from_file(path, columns=[1, 2])])[1]
    assert law.points.tolist() == POINTS.tolist()


@pytest.mark.parametrize(
    "tables",
    [
        [pd.Series([0, 1, 2, 3], name="before"), pd.Series([1, 2, 3, 6], name="after")],
        [frame("a,b"), pd.DataFrame(POINTS), POINTS],
        [frame("height,weight"), frame("Height (cm),Weight (kg)")],
        [frame("year,number of rooms", [[2020, 3], [2021, 4], [2022, 5]])] * 2,
        [frame("price index,amount paid"), frame("price index,amount paid", -POINTS)],
        [frame("bid,return to date", [[101, 0.5], [99, 0.25], [104, 0.75]])],
        [frame("u,v,w", np.c_[POINTS, POINTS[:, 0]])],
    ],
)
def test_ordinary_tables_pass_without_a_word(tables):
    for law, given_table in zip(as_laws(tables), tables, strict=True):
        assert law.points.flatten().tolist() == np.ravel(given_table).tolist()


def column(labels, categories=None, ordered=False):
    return pd.DataFrame({"group": pd.Categorical(list(labels), categories, ordered)})


@pytest.mark.parametrize(
    ("tables", "codes"),
    [
        ([column("bc"), column("ab")], [[1, 2], [0, 1]]),
        ([column("ab", ["b", "a"]), Samples(column("ab")["group"])], [[1, 0], [1, 0]]),
        ([column("mh", ["m", "h"], True), column("lm", ["l", "m"], True)], [[1, 2], [0, 1]]),
        ([column("hl"), column("lmh", ["l", "m", "h"], True)], [[2, 0], [0, 1, 2]]),
    ],
)
def test_categories_are_matched_by_label(tables, codes):
    laws = as_laws(tables)
    assert [law.points[:, 0].tolist() for law in laws] == codes
    assert [law.points[:, 0].tolist() for law in as_laws(laws)] == codes


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (column("ab", ["b", "a"], True), "no single order"),
        (column("ac", ["a", "c"], True), "no single order"),
        (pd.DataFrame({"group": [1, 2]}), "in others numbers"),
    ],
)
def test_categories_that_cannot_agree_are_told(other, message):
    with pytest.warns(UserWarning, match=message):
        assert as_laws([column("ab", ["a", "b"], True), other])[0].points[0] == 0


def test_labels_that_differ_only_in_case_are_told():
    with pytest.warns(UserWarning, match="different categories"):
        as_laws([column("ab"), column("Ab")])


def test_weights_follow_their_index():
    points, masses = frame("a,b"), pd.Series([1.0, 2.0, 3.0, 4.0])
    assert Samples(points.iloc[[3, 0]], masses).weights.tolist() == [0.8, 0.2]
    with pytest.warns(UserWarning, match="by position"):
        assert Samples(points.iloc[[3, 0]], masses[:2]).weights[0] == pytest.approx(1 / 3)
    with pytest.raises(ValueError, match="index of weights"):
        Samples(points.set_axis(list("abcd")), masses.set_axis(list("abce")))


def torch_masked(values, is_masked):
    with warnings.catch_warnings(action="ignore"):  # PyTorch calls them a prototype.
        return torch.masked.masked_tensor(torch.tensor(values), torch.tensor(~is_masked))


@pytest.mark.parametrize("hide", [np.ma.MaskedArray, torch_masked])
def test_masks_are_obeyed(hide):
    points = np.where(POINTS == 18.5, np.nan, POINTS)
    masses = np.array([1.0, 5.0, np.nan, 3.0])
    law = Samples(hide(points, np.isnan(points)), hide(masses, np.isnan(masses)))
    assert law.rows.tolist() == [0, 3] and law.points.tolist() == POINTS[[0, 3]].tolist()
    assert law.weights.tolist() == pytest.approx([0.25, 0.75])
    with pytest.raises(ValueError, match="mean has masked entries"):
        Gaussian(hide(masses, np.isnan(masses)))


def test_masks_in_lists_and_records_and_weights_of_zero():
    points = np.where(POINTS == 18.5, np.nan, POINTS)
    records = np.ma.array(frame("a,b").to_records(index=False))
    records["b"][1] = np.ma.masked
    for law in (
        Samples(list(np.ma.masked_invalid(points))),
        Samples(records),
        Samples(frame("a,b", points), [True, False, True, True]),
    ):
        assert law.rows.tolist() == [0, 2, 3] and law.points.tolist() == POINTS[law.rows].tolist()


@pytest.mark.parametrize(
    ("name", "values", "meaning"),
    [
        ("customer_id", [48211, 10377, 93456, 27780], "an id"),
        ("OrderNo", [7, 3, 12, 5], "an id"),
        ("when", [20240105, 20240114, 20231223, 20240201], "a date"),
        ("start date", [45296, 45305, 45283, 45323], "a date"),
    ],
)
def test_an_id_or_a_date_among_the_coordinates_is_told(table, name, values, meaning):
    with pytest.warns(UserWarning, match=f"{name}.*{meaning}"):
        assert as_law(table(frame("low,high").assign(**{name: values}))).dim == 3


def test_weights_among_the_coordinates_are_told():
    points = frame("a,Weight")
    for weights in (None, points["Weight"] * 2):
        with pytest.warns(UserWarning, match="looks like the weights"):
            Samples(points, weights)
    assert Samples(points, [1, 2, 3, 4]).dim == 2


def test_totals_are_left_out_or_told(table):
    points = frame("a,b", np.vstack([POINTS, POINTS.sum(0)]))
    with pytest.warns(UserWarning, match="sum of the other rows"):
        assert len(as_law(table(points)).points) == 5
    with pytest.warns(UserWarning, match="Left out.*'Total'"):
        assert Samples(points.set_axis([*"pqrs", "Total"])).rows.tolist() == [0, 1, 2, 3]
    with pytest.warns(UserWarning, match="Took.*'mean'"):
        assert len(Samples(frame("a,b").set_axis([*"pqr", "mean"])).points) == 4


def test_tensors_that_require_gradients_are_kept_but_never_stored():
    points = torch.tensor(POINTS, requires_grad=True) * 1
    masses = torch.tensor([1.0, 0.0, 2.0, 1.0], requires_grad=True)
    law = Samples(points, masses)
    assert law.tracked_points is points and law.tracked_weights is masses and law.requires_grad
    assert torch.equal(points[law.rows], law.points) and not law.points.requires_grad
    assert Samples(list(points)).tracked_points.requires_grad
    assert as_laws([frame("a,b"), Samples(frame("b,a"), masses)])[1].tracked_weights is masses
    for other in pickle.loads(pickle.dumps(law)), copy.deepcopy(law), Samples(POINTS):
        assert other.tracked_points is other.tracked_weights is None and not other.requires_grad


def test_samples_that_were_stored_without_rows_count_their_own():
    law = Samples(POINTS)
    del law.rows, law.headings
    assert as_laws([law, frame("a,b")])[0].rows.tolist() == [0, 1, 2, 3]


def test_a_frame_of_another_library_keeps_its_names():
    class Foreign:
        columns = ("b", "a")

        def __array__(self, dtype=None, copy=None):
            return POINTS[:, ::-1]

    assert as_laws([frame("a,b"), Foreign()])[1].points.tolist() == POINTS.tolist()


def test_one_frame_is_not_a_list_of_laws():
    with pytest.raises(TypeError, match="a law for each slot"):
        as_laws(frame("a,b"))


def test_later_tables_agree_with_each_other_where_they_differ_from_the_first():
    with pytest.warns(UserWarning, match="by position") as caught:
        laws = as_laws([frame("u,v"), frame("a,b"), frame("b,a", POINTS[:, ::-1])])
    assert len(caught) == 1 and torch.equal(laws[1].points, laws[2].points)


def test_years_are_names():
    with pytest.warns(UserWarning, match="'2022' with '2020'"):
        as_laws([pd.DataFrame(POINTS, columns=years) for years in ([2020, 2021], [2021, 2022])])
