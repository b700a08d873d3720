from busserver.core.limits import LIMITS

from . import reference


def test_the_tables_that_are_made_from_the_code_are_up_to_date():
    texts = {file.name: file.read_text() for file in reference.FILES}
    assert sum(text.count(" made: ") for text in texts.values()) == len(reference.declared_handlers()) + 3
    assert [name for name, text in texts.items() if reference.up_to_date(text) != text] == [], "run scripts/reference"


def test_no_two_refusals_have_the_same_code():
    codes = [code for _, code, _ in reference.codes()] + list(LIMITS)
    assert len(set(codes)) == len(codes) > len(LIMITS)
