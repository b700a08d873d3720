import pytest

from busserver.core.limits import Limits
from busserver.core.regexes import Regex, TooComplex, least_size


def compiled(source):
    return Regex(source, Limits.max_regex_size, least_size(source))


@pytest.mark.parametrize(
    ("source", "text"),
    [
        (r"^[\pL ]{1,64}$", "Nová Ves"),
        ("^(" + "|".join(f"STA{n}" for n in range(5000)) + ")$", "STA4999"),
        (r"^\d{4}-\d\d(-\d\d)?.{0,1000}$", "2026-12 and more"),
        (r"\Q(a{999}\E[{1000})]", "(a{999})"),
    ],
    ids=range(4),
)
def test_what_people_write_is_within_the_limit(source, text):
    assert compiled(source).found_in(text)


@pytest.mark.parametrize(
    "source", ["a?" * 30_000, "a{0,1000}" * 50, "(?:a?b?c?d?e?f?g?h?i?){1000}", "(?:a{1000})" * 5000], ids=range(4)
)
def test_what_would_take_long_to_compile_is_refused_before_that(source):
    assert least_size(source) > Limits.max_regex_size
    with pytest.raises(TooComplex):
        compiled(source)
