"""review, and how results show themselves in a notebook."""

import pickle
from html.parser import HTMLParser

import numpy as np
import pytest

import cpd_atds as ca

ODD = "<img src=x onerror=alert(1)> $a_1$"


class Parsed(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(markup)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.text += text


@pytest.fixture(scope="module")
def data():
    """The first sample is the strongest by far, and so is named everywhere."""
    rng = np.random.default_rng(0)
    factors = [0.3 + rng.random((side, 2)) ** 2 for side in (14, 9, 8)]
    factors[0][0] = 6
    values = np.einsum("ir,jr,kr->ijk", *factors) + 0.005 * rng.normal(size=(14, 9, 8))
    return ca.LabelledTensor(values, ([ODD, *"abcdefghijklm"], None, None), ("<b>", None, None))


@pytest.fixture(scope="module")
def model(data):
    return ca.cpd(data, 2)


def test_labels_stay_text_in_a_notebook(data, model):
    for result in (
        model,
        ca.project(data, model),
        ca.project(data.drop(0, positions=[1]), model),
        ca.review(data, model),
    ):
        shown = Parsed(result._repr_html_())
        assert ODD in shown.text and "mathjax_ignore" in shown.tags[0][1]["class"]
        assert "table" in dict(shown.tags) and "img" not in dict(shown.tags)
    assert f"{model.weights[1]:.6g}" in model._repr_html_()
    assert ca.project(data.values[3], model)._repr_html_().count("<tr>") == 2
    assert ca.project(data, model).T._repr_html_() is None


def test_the_page_has_all_the_evidence_and_replaces_no_file(data, model, tmp_path):
    evidence = {
        "halves": ca.split_half(data, 2),
        "selection": ca.select_rank(data, [1, 2, 3], n_starts=2),
        "intervals": ca.bootstrap(data, model, n_resamples=20),
    }
    review = pickle.loads(pickle.dumps(ca.review(data, model, **evidence)))
    review.save(path := tmp_path / "report.html")
    page = Parsed(path.read_text("utf-8"))
    pictures = [attributes["alt"] for tag, attributes in page.tags if tag == "img"]
    assert {"factors", "split half", "rank selection"} <= set(pictures) and len(pictures) == 9
    assert all(text in page.text for text in (review.headline, ODD, "95% intervals from 20"))
    with pytest.raises(FileExistsError):
        review.save(path)
    with pytest.raises(ValueError, match=r"must end in \.html"):
        review.save(tmp_path / "report.pdf")
    assert list(tmp_path.iterdir()) == [path]
    other = ca.review(data, ca.cpd(data, 1), selection=evidence["selection"])
    assert "The evidence is for rank 2" in repr(other)


def test_a_plain_array_gets_advice_that_works_on_it(data):
    assert ca.review(data, ca.cpd(data, 2)).status == "untested"  # A leverage alone is no doubt.
    noisy = data.values.copy()
    noisy[0] += 0.1 * np.random.default_rng(1).normal(size=(9, 8))
    review = ca.review(noisy, ca.cpd(noisy, 2))
    advised = eval(review.findings[0].text.split("fit: ")[1], {"data": noisy, "numpy": np})
    assert review.status == "doubtful" and (advised == data.values[1:]).all()
    assert "refine=False" in repr(ca.review(data, ca.cp_init(data, 2)))
    assert ca.review(0 * data.values, ca.cpd(0 * data.values, 1)).status == "unsound"


def test_evidence_about_something_else_is_refused(data, model):
    fewer = data.drop(0, positions=[2])
    for error, message, options in [
        (TypeError, "what split_half returns", {"halves": True}),
        (ValueError, "halves has rank 1", {"halves": ca.split_half(data, 1)}),
        (ValueError, "another shape", {"halves": ca.split_half(fewer, 2)}),
        (ValueError, "run select_rank on", {"selection": ca.select_rank(fewer, [2])}),
        (
            ValueError,
            "another model",
            {"intervals": ca.bootstrap(data, ca.cpd(data, 1), n_resamples=20)},
        ),
        (ValueError, "that were fitted", {"mask": data.values < data.values.mean()}),
    ]:
        with pytest.raises(error, match=message):
            ca.review(data, model, **options)


def test_weak_evidence_for_the_rank_is_a_caution(data, model):
    review = ca.review(data, model, selection=ca.select_rank(data, [1, 2]))
    assert any(level == "caution" and "rank is weak" in text for level, text in review.findings)
