"""The report in headless Chromium."""

import re
import shutil

import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

from pipeline import explain, read_latest, scenario
from tests.support.decisions import REASON, make_plan, make_stock, sales_by
from tests.support.reports import EVENT, ITEM, NODE, STORE, report
from tests.support.retail import Shop, make_events, make_sales

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="the report's tests need chromium on the PATH")


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        flags = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=flags)


@pytest.fixture
def visit(browser):
    """Opens a report. Whatever a test then does, the page must stay silent, offline and as text."""
    page, problems = browser.new_page(offline=True, timezone_id="America/Los_Angeles"), []
    page.on("console", lambda message: problems.append(message.text))
    page.on("pageerror", lambda error: problems.append(error.stack))
    page.on("request", lambda sent: sent.url.endswith("/report.html") or problems.append(sent.url))

    def visit(out, width=1280):
        page.set_viewport_size({"width": width, "height": 900})
        page.goto(report(out).as_uri())
        expect(page.locator("#overview svg")).to_be_visible()
        return page

    yield visit
    assert not problems
    assert page.locator("mark, img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    assert not any(word in page.inner_text("body") for word in ("NaN", "undefined", "null"))
    page.close()


@pytest.mark.parametrize("width", [1280, 360])
def test_names_stay_text_and_search_finds_a_series(visit, shop, width):
    page = visit(shop.out, width)
    expect(page.locator("#overview").get_by_text(EVENT, exact=True)).to_be_visible()
    expect(page.locator(".warnings")).to_contain_text("rounded")
    expect(page.locator(".results button")).to_have_count(12)

    page.get_by_role("searchbox").fill("S02 i1")
    expect(page.locator(".results button")).to_have_count(1)
    week = read_latest(shop.out, "windows").query("store == 's02' and item == 'i1' and days == 7")
    shown = page.locator(".detail tbody tr").last.locator("td").all_inner_texts()
    assert shown[2:] == [f"{units:.0f}" for units in week.filter(regex=r"^q\d").iloc[0]]

    page.get_by_role("searchbox").fill("(nothing")
    expect(page.locator(".detail")).to_contain_text("--store ID --item ID")
    page.locator("#alerts").get_by_role("button", name=ITEM).first.click()
    expect(page.locator(".detail h3")).to_have_text(ITEM)
    expect(page.locator(".detail")).to_contain_text(f"Store {STORE}")
    page.locator(".detail circle.alerts").first.hover(force=True)
    expect(page.locator(".detail .tip")).to_have_text("Fri 8 MarSold500")


def test_orders_come_by_lost_revenue_and_lead_to_an_explanation(visit, shop):
    page = visit(shop.out)
    orders = read_latest(shop.out, "orders").sort_values("lost_revenue", ascending=False)
    for row, order in zip(
        page.locator("#orders tbody tr").all()[:3], orders.itertuples(), strict=False
    ):
        item, store, _, quantity = row.locator("td").all_inner_texts()[:4]
        assert (item, store, float(quantity)) == (order.item, order.store, order.quantity)

    page.get_by_role("combobox", name="Store").select_option(label="Store s02")
    page.locator("#orders").get_by_role("button", name="i1").click()
    page.get_by_role("combobox", name="Date to explain").select_option(index=2)
    why = explain(shop.out, "s02", "i1").iloc[1]
    shown = page.locator(".why .total b, .why .number").all_inner_texts()
    baseline, weekday, *_, override, mean = (float(text.strip("× ")) for text in shown)
    expected = why[["baseline", "weekday", "override", "mean"]].tolist()
    assert [baseline, weekday, override, mean] == pytest.approx(expected, rel=0.01)
    expect(page.locator(".why .hint")).to_have_text(f"Override: {REASON}")


def test_a_store_and_a_level_can_be_chosen(visit, shop):
    page = visit(shop.out)
    page.get_by_role("combobox", name="Store").select_option(label=f"Store {STORE}")
    week = read_latest(shop.out, "total_windows").query("store == @STORE and days == 7").iloc[0]
    expect(page.locator(".tile").nth(1)).to_contain_text(f"{week.q025:.0f} to {week.q975:.0f}")
    expect(page.locator(".results button")).to_have_count(4)

    page.get_by_role("combobox", name="Level").select_option(label="The whole chain")
    expect(page.locator("#accuracy")).to_contain_text("13 outcomes")  # one day is unknown
    expect(page.locator("#accuracy circle")).to_have_count(8)


def test_one_day_of_one_series_makes_a_page(visit, tmp_path):
    shop = Shop(tmp_path, horizon=1, windows=None, quantiles=[0.9], levels=["item"])
    shop.run(make_sales(stores=1, items=1, days=1).drop(columns="store"))
    page = visit(shop.out)
    expect(page.locator(".facts")).to_contain_text("1 January 2024 · 1 store · 1 series")
    expect(page.locator("#about")).to_contain_text("dlfm score")


def test_a_scenario_says_that_it_is_one_and_shows_each_kind_of_promotion(visit, tmp_path):
    shop, sales = Shop(tmp_path, covariates=["promo"]), make_sales()
    shop.run(sales.assign(promo=(sales["day"] % 9).map({0: "flyer", 4: "radio"})))
    assert visit(shop.out).locator("main > .title .badge").count() == 0
    scenario(shop.out, make_plan().assign(promo="radio"), into=tmp_path / "radio")
    page = visit(tmp_path / "radio")
    expect(page.locator("main > .title .badge")).to_contain_text("Scenario")
    expect(page.locator(".detail dt").filter(has_text="Log effect")).to_have_text(
        ["Log effect of promo=flyer", "Log effect of promo=radio"]
    )


def test_the_axis_of_a_weighed_good_has_fractions(visit, tmp_path):
    shop, sales = Shop(tmp_path), make_sales(stores=1, items=1)
    shop.run(sales.assign(units=sales["units"] * 0.013))
    ticks = visit(shop.out).locator(".detail svg text[text-anchor=end]").all_text_contents()
    assert 0 < float(ticks[-1]) < 1


def test_a_weekday_on_which_the_store_is_shut_has_no_effect(visit, tmp_path):
    shop = Shop(tmp_path)
    shop.run(make_sales(stores=1, days=45).query("day % 7 != 6"))
    effects = visit(shop.out).locator("#overview .bar-rows .number").all_inner_texts()
    assert [text == "No sales" for text in effects] == [False] * 6 + [True]


def test_a_network_shows_its_nodes_evidence_and_alerts(visit, network):
    page = visit(network, width=360)
    expect(page.get_by_role("img", name="Cumulative log Bayes factor")).to_be_visible()
    expect(page.locator("#alerts")).to_contain_text(NODE)
    page.get_by_role("searchbox").fill("<mark")
    expect(page.locator(".results button")).to_have_count(1)
    expect(page.locator(".detail h3")).to_have_text(NODE)
    expect(page.locator(".detail polyline.sold")).to_have_count(2)


@pytest.mark.parametrize(
    ("frequency", "step", "last"), [("W-MON", "week", "16 Sept? 2024"), ("MS", "month", "Jan 2027")]
)
def test_weeks_and_months_are_named_and_dated(visit, tmp_path, frequency, step, last):
    sales, shop = make_sales(days=30), Shop(tmp_path)
    dates = pd.date_range("2024-01-08" if step == "week" else "2024", periods=30, freq=frequency)
    shop.run(sales.assign(date=dates[sales["day"]]), events=make_events((70, "Fair")))
    page = visit(shop.out)
    expect(page.locator("#overview")).to_contain_text(f"Next 3 {step}s")
    expect(page.locator("#overview")).to_contain_text("Fair")
    expect(page.locator("#overview")).not_to_contain_text("Monday")
    chart = page.locator("#overview rect.touch")
    chart.hover(position={"x": chart.bounding_box()["width"] - 2, "y": 50})
    expect(page.locator(".tip strong")).to_have_text(re.compile(last))


def test_an_order_arrives_on_the_first_day_of_a_month_that_is_dated_by_its_last(visit, tmp_path):
    (sales, _), shop = sales_by("month"), Shop(tmp_path)
    shop.run(sales, stock=make_stock(sales), lead_time=1)
    assert set(read_latest(shop.out, "orders")["arrives"]) == {pd.Timestamp("2024-02-29")}
    page = visit(shop.out, width=360)
    expect(page.locator("#orders tbody td").nth(2)).to_have_text("1 Feb 2024")
    expect(page.locator(".detail dl")).to_contain_text("for 1 Feb 2024")
