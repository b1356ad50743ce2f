-- How far a live call has got since it was last saved whole. These rows are written often, and so are kept apart from
-- the large ones of live_calls.

-- +goose Up
CREATE TABLE live_progress (
    id       TEXT PRIMARY KEY,
    domain   TEXT NOT NULL,
    saved_at BIGINT NOT NULL,
    streams  TEXT NOT NULL,
    progress BYTEA NOT NULL
);
