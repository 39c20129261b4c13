//! Internal to bdisk: broadcast schedules, programs and their planner.
