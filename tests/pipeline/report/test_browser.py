"""The report in headless Chromium."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

from pipeline import backtest, explain, read_latest, scenario
from pipeline.report import decisions
from tests.support.decisions import REASON, make_plan, make_stock, sales_by
from tests.support.reports import EVENT, ITEM, NODE, STORE, report
from tests.support.retail import QUICK, Shop, day, make_events, make_sales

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
    page.on(
        "request",
        lambda sent: sent.url.split("#")[0].endswith("/report.html") or problems.append(sent.url),
    )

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


def choose_store(page, name):
    page.get_by_role("combobox", name="Store").select_option(label=f"Store {name}")


@pytest.fixture(scope="module")
def grocer(tmp_path_factory):
    """Stores 1, 2 and 10, with 70 numbered items, a promotion, a fair and two stops."""
    sales = make_sales(stores=3, items=70, days=70)
    number = sales["item"].str[1:].astype(int)
    sales["units"] = np.random.default_rng(0).poisson(30 - number / 4).astype(float)
    sales = sales.assign(store=sales["store"].map({"s00": "1", "s01": "2", "s02": "10"}))
    sales = sales.assign(item=number.astype(str).replace("5", "=1+1"), promo=sales["day"] % 9 == 0)
    for item, days in {"23": range(63, 67), "61": range(65, 70)}.items():
        sales.loc[
            (sales["item"] == item) & (sales["store"] == "2") & sales["day"].isin(days), "units"
        ] = 0
    plan = (
        sales.query("day == 69").assign(date=day(71), price=1.2, promo=True).drop(columns="units")
    )
    shop = Shop(tmp_path_factory.mktemp("grocer"), covariates=["promo"], lead_time=2)
    events = make_events((20, "Fair"), (71, "Fair"))
    shop.run(
        sales.astype({"promo": int}),
        plan=plan.astype({"promo": int}),
        events=events,
        stock=make_stock(sales, 7.0),
    )
    return shop


@pytest.mark.parametrize("width", [1280, 390])
def test_the_view_survives_leaving_and_a_reload(visit, grocer, width):
    page = visit(grocer.out, width)
    menu = page.get_by_role("combobox", name="Store")
    assert menu.locator("option").all_inner_texts()[1:] == ["Store 1", "Store 2", "Store 10"]
    choose_store(page, 2)
    page.get_by_role("combobox", name="Measure").select_option(label="Revenue")
    page.get_by_role("searchbox").fill("61")
    page.get_by_role("link", name="Alerts").click()
    expect(page.locator("#alerts")).to_be_in_viewport()
    week = read_latest(grocer.out, "total_windows").query("store == '2' and days == 7").iloc[0]
    page.goto("about:blank")
    for come_back in (page.go_back, page.reload):
        come_back()
        expect(menu).to_have_value("Store 2")
        expect(page.locator("#overview")).to_contain_text("Store 2: daily revenue")
        expect(page.locator("#overview .tile").nth(1)).to_contain_text(f"{week.revenue:,.0f}")
        expect(page.locator(".detail h3")).to_have_text("61")
    page.go_back()
    expect(menu).to_have_value("All stores")
    expect(page.locator("#overview")).to_contain_text("All stores: daily units")


@pytest.mark.parametrize("width", [1280, 390])
def test_a_stores_whole_order_can_be_read_downloaded_and_printed(visit, grocer, width):
    page = visit(grocer.out, width)
    choose_store(page, 2)
    orders = read_latest(grocer.out, "orders").query("store == '2' and quantity > 0")
    expect(page.locator(".order tbody tr")).to_have_count(len(orders))
    with page.expect_download() as taken:
        page.get_by_role("button", name="Download CSV").click()
    found = pd.read_csv(taken.value.path(), dtype={"item": str}).set_index("item")["quantity"]
    assert (
        found.to_dict() == orders.replace("=1+1", "'=1+1").set_index("item")["quantity"].to_dict()
    )
    first = page.locator("#orders tbody tr").first.locator("td").all_inner_texts()
    assert first[4:6] == ["7", "100%"]

    page.emulate_media(media="print")
    assert page.locator(".whole").evaluate("box => box.scrollHeight <= box.clientHeight")
    expect(page.locator("#orders .on-paper")).to_be_visible()
    chart = page.locator("#overview svg")
    assert chart.evaluate(
        """(chart) => { chart.parentNode.style.width = "200px";
        return chart.querySelector(".mean").getBoundingClientRect().right
            <= chart.getBoundingClientRect().right; }"""
    )
    page.emulate_media(media="screen")


def test_an_order_that_does_not_fit_says_how_to_get_it(visit, grocer, monkeypatch):
    monkeypatch.setattr(decisions, "MOST_LINES", 100)
    page = visit(grocer.out)
    choose_store(page, 10)
    expect(page.locator(".order code")).to_contain_text("--table orders --store 10 --to")
    choose_store(page, 1)
    expect(page.locator(".order tbody tr")).to_have_count(70)


def test_alerts_that_are_still_so_come_first_with_all_that_is_at_stake(visit, grocer):
    page = visit(grocer.out)
    rows = [row.locator("td").all_inner_texts() for row in page.locator("#alerts tbody tr").all()]
    assert (rows[0][0], rows[0][2], rows[0][4]) == ("61", "Stopped selling", "Still so")
    assert float(rows[0][7]) == pytest.approx(5 * 15, rel=0.25)
    assert [row[4] for row in rows if row[0] == "23" and "Stopped" in row[2]] == ["Over"]
    page.get_by_role("searchbox").fill("stopped")
    assert {*page.locator(".results b").all_inner_texts()} == {"23", "61"}


@pytest.mark.parametrize("width", [1280, 390])
def test_the_keyboard_reaches_an_explanation_that_names_its_causes(visit, grocer, width):
    page = visit(grocer.out, width)
    page.get_by_role("link", name="Series").focus()
    for key in ("Enter", "Tab", *"2 6", "ArrowDown", "ArrowUp"):
        page.keyboard.press(key)
    expect(page.locator(".detail h3")).to_have_text("6")
    expect(page.locator(".detail")).to_contain_text("Store 2")
    for key in ("Tab", "Tab", "ArrowRight"):
        page.keyboard.press(key)
    expect(page.locator(".detail .tip")).to_contain_text("Mon 11 Mar")
    for key in ("Tab", "ArrowDown", "ArrowDown"):
        page.keyboard.press(key)
    expect(page.get_by_role("combobox", name="Date to explain")).to_be_focused()
    for cause in ("Fair", "promo", re.compile(r"Price 1\.2, usually (2|1\.\d+)")):
        expect(page.locator(".why")).to_contain_text(cause)
    page.locator("#orders .more").press("Enter")
    expect(page.locator("#orders .more")).to_be_focused()


def test_a_tap_leaves_its_tooltip_and_weights_keep_their_decimals(browser, tmp_path):
    shop, sales = Shop(tmp_path), make_sales(stores=1, items=1).drop(columns="price")
    shop.run(sales.assign(units=234.5))
    page = browser.new_page(has_touch=True, viewport={"width": 390, "height": 800})
    page.goto(report(shop.out).as_uri())
    page.locator("#overview rect.touch").tap(position={"x": 100, "y": 100})
    expect(page.locator(".tip")).to_contain_text("234.5")
    assert not re.search("elasticity|Revenue|1 stores", page.inner_text("body"))
    page.close()


@pytest.mark.parametrize("width", [1280, 390])
def test_a_backtest_has_its_page(visit, tmp_path, width):
    sales = make_sales(stores=3, items=2, days=50).drop(columns="day")
    theirs = sales.assign(forecast=sales["units"] + (sales["item"] == "i0") * 30).drop(
        columns="units"
    )
    with pytest.warns(UserWarning, match="flatter"):
        found = backtest(sales, against=theirs, out=tmp_path, lead_time=0, **QUICK)
    section = visit(tmp_path, width).locator("#backtest")
    expect(section.locator(".verdict")).to_have_text(found["summary"]["sentence"][0])
    expect(section.locator("circle")).to_have_count(3)
    expect(section.locator(".card").last.locator("tbody tr").first).to_contain_text("item i1")
    expect(section.locator(".worse").last).to_contain_text(" to ")
