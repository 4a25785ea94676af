"""Cases that the default model gets wrong, with what it gives. Their margins are the right ones."""

SHORTFALLS = {
    "test_a_season_ends_as_it_did_before[2025-02-18-850-step1-season1-0.4]": "0.79 of the demand",
    "test_outages_that_coincide_in_two_years_of_three_are_no_season[1300-step0-35]": "30 for 40",
    "test_a_quiet_store_has_real_zeros": "4.2 a day for 3",
    "test_a_store_of_a_few_units_a_day_has_its_weekdays[5-busy]": "6.2 for 4.8 on its worst day",
    "test_a_large_event_is_learned_in_two_sightings[0.6]": "7.0 for 6",
    "test_intervals_hold_when_a_series_gains_and_loses_its_factors": "12% too narrow at worst",
    "test_a_change_of_habit_outweighs_the_earlier_years[shut5-2025-01-12]": "one Sunday is wrong",
    "test_format_2_goes_on_as_a_refit_would[week]": "0.27 sd at worst, for 0.25",
    "test_a_stores_weekdays_and_events_keep_their_effects": "one event's 0.55 becomes 0.43",
}
