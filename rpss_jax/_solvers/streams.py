"""The random streams of a lane's key. Draws are independent if their streams differ."""

(
    JITTER,
    SHRINK_COUNT,
    SURVEY_SIZE,
    FIRST_SAMPLES,
    GENERATION,
    FRESH_CENTRE,
    FRESH_SIZE,
    INNER_LANE,
    WHOLE_STEP_TAKEN,
    WHOLE_STEPS,
    NEIGHBOURHOOD,
    HOP,
    CHECK_DIRECTION,
) = range(13)
