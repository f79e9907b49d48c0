import dataclasses
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxdm import Flat, Gaussian, InputError, LogFlat
from jaxdm.io.analyses.prior_text import parse_prior, parse_priors

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)
numbers = st.floats(-1e300, 1e300)
positives = st.floats(1e-300, 1e300)
PIECES = [*"0123456789.,+-±e =\n", "..", "+-", "log:", "inf", "nan", "e999", "160..300", "230+-20"]


def ranges(ends):
    return st.lists(ends, min_size=2, max_size=2, unique=True).map(sorted)


@pytest.mark.parametrize(
    ("text", "prior"),
    [
        ("160..300", Flat(160, 300)),
        (" -5 .. -1.5e-1 ", Flat(-5, -0.15)),
        ("\N{MINUS SIGN}5..+5", Flat(-5, 5)),
        ("1. .. 3", Flat(1, 3)),
        ("0.. .3", Flat(0, 0.3)),
        ("230+-20", Gaussian(230, 20)),
        ("-2.3E+2 ± 20", Gaussian(-230, 20)),
        ("230+-20, 160..300", Gaussian(230, 20, 160, 300)),
        ("log:1e-47..1e-43", LogFlat(1e-47, 1e-43)),
        ("LOG : 3 .. 3000", LogFlat(3, 3000)),
        ("220", 220.0),
        ("-0.0e5", 0.0),
        ("inf", math.inf),
    ],
)
def test_forms(text, prior):
    assert parse_prior(text) == prior
    assert type(parse_prior(text)) is type(prior)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        *((text, "") for text in ("", "nan", "160-300", "160..", "1,5", "1_000", "2 20", "1\n2")),
        *((text, "") for text in ("1..2..3", "160..300,230+-20", "log:5", "220km/s")),
        ("1...3", "ambiguous"),
        ("0..inf", "only a fixed value"),
        ("inf+-1", "only a fixed value"),
        ("300..160", "must increase"),
        ("230+-0", "sigma"),
        ("230+--20", "sigma"),
        ("log:0..1", "log-flat prior's bound"),
        ("1e999", "outside the range"),
        ("1e-999", "outside the range"),
    ],
)
def test_errors_quote_the_text_and_show_the_forms(text, cause):
    with pytest.raises(InputError, match=f"{cause}.*the forms are 160..300") as caught:
        parse_prior(text)
    assert repr(text) in str(caught.value)


def test_named_priors_keep_their_order():
    found = parse_priors(["ve = 231", "v0=160..300"])
    assert list(found.items()) == [("ve", 231.0), ("v0", Flat(160, 300))]
    assert parse_priors([]) == {}


def test_a_prior_can_name_its_model():
    assert parse_priors(["simple.v0=1", "a.py:B.c=2"]) == {"simple.v0": 1, "a.py:B.c": 2}


@pytest.mark.parametrize("item", ["160..300", ".v0=1", "v0", "v0=", "v0==1", "v 0=1", "ve =2"])
def test_bad_or_repeated_items_are_quoted(item):
    with pytest.raises(InputError) as caught:
        parse_priors(["ve=231", item])
    assert repr(item) in str(caught.value)


@pytest.mark.slow
@seeded
@given(st.text() | st.lists(st.sampled_from(PIECES), max_size=7).map("".join))
def test_any_text_gives_a_prior_or_a_one_line_error(text):
    for parse in (parse_prior, lambda t: parse_priors([f"v0={t}"])["v0"]):
        try:
            assert isinstance(parse(text), Flat | LogFlat | Gaussian | float)
        except InputError as error:
            assert len(str(error).splitlines()) == 1


@seeded
@given(numbers, positives, ranges(numbers), ranges(positives))
def test_round_trips(mean, sigma, ends, log_ends):
    assert parse_prior(repr(mean)) == mean
    for form, prior in [
        ("{}..{}", Flat(*ends)),
        ("log:{}..{}", LogFlat(*log_ends)),
        ("{}±{}", Gaussian(mean, sigma)),
        ("{} +- {} , {} .. {}", Gaussian(mean, sigma, *ends)),
    ]:
        assert parse_prior(form.format(*dataclasses.astuple(prior))) == prior
