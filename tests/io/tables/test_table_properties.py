"""Any file gives a result or an InputError, and every form of a table gives the same numbers."""

import io
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reading import read_energies

from jaxdm.errors import InputError
from jaxdm.io.tables.meaning.curves import read_energy_curve, read_speed_table

quick = settings(derandomize=True, database=None, deadline=None, max_examples=100)
mending_allowed = pytest.mark.filterwarnings("ignore::jaxdm.errors.JaxdmWarning")

PIECES = [
    *'0159.,,;\t \n\n\n\r"#%-eD[]()',
    *["1.5", "2,5", "1e308", "1e-320", "nan", "energy", "keVee", "MeV", "eta", "m/s", "10^-3"],
    *["\n1 0.5", "\n2,0.25", "#N/A", "\x0c", "\xa0", "\u2028"],
]
CURVE_READERS = [
    read_speed_table,
    partial(read_energy_curve, kind="efficiency"),
    partial(read_energy_curve, kind="background", quenching=0.5),
]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "table"


def check_result_or_message(path, data):
    path.write_bytes(data)
    for reader in [read_energies, *CURVE_READERS]:
        try:
            result = reader(path)
        except InputError as error:
            assert len(str(error).splitlines()) == 1
            continue
        values = result if reader is read_energies else np.array(result[:2])
        assert values.size or reader is read_energies
        assert np.isfinite(values).all() and (values >= 0).all()
        assert reader is read_energies or (np.diff(values[0]) > 0).all()


@pytest.mark.slow
@mending_allowed
@quick
@given(st.binary() | st.text().map(str.encode))
def test_any_bytes(path, data):
    check_result_or_message(path, data)


@mending_allowed
@settings(quick, max_examples=300)
@given(st.lists(st.sampled_from(PIECES), max_size=20))
def test_any_text_like_a_table(path, pieces):
    check_result_or_message(path, "".join(pieces).encode())


@mending_allowed
@quick
@given(st.integers(0, 175), st.binary(max_size=2))
def test_any_damage_to_an_array(path, place, damage):
    np.save(buffer := io.BytesIO(), np.arange(6.0).reshape(3, 2) / 5)
    data = buffer.getvalue()
    check_result_or_message(path, data[:place] + damage + data[place + 1 :])


@settings(quick, max_examples=200)
@given(
    points=st.dictionaries(st.floats(0, 1e6), st.floats(0, 1), min_size=2, max_size=6),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    exponent=st.sampled_from("eED"),
    quote=st.sampled_from(["", '"']),
    title=st.sampled_from(["", "A made-up detector run\n\n", "# 10.5 kg day\n"]),
    header=st.sampled_from([None, "", "# "]),
    trailing=st.booleans(),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
)
def test_round_trip(path, points, marks, exponent, quote, title, header, trailing, end, encoding):
    separator, decimal = marks
    table = sorted(points.items())
    rows = [[f"{v:.17e}".replace("e", exponent).replace(".", decimal) for v in r] for r in table]
    if header is not None:
        rows.insert(0, ["énergie [keV]", "efficiency"])
    lines = [separator.join(quote + f + quote for f in row) + separator * trailing for row in rows]
    text = title + (header or "") + "\n".join(lines)
    path.write_bytes(text.replace("\n", end).encode(encoding))
    expected = np.array(table).T
    np.testing.assert_array_equal(read_energy_curve(path, kind="efficiency"), expected)
    np.testing.assert_array_equal(read_energies(path, column=1), expected[0])
