-- A watcher is a phone's subscription to a user's presence (RFC 3856).

-- +goose Up
CREATE TABLE watchers (
    domain TEXT NOT NULL,
    id     TEXT NOT NULL,
    state  TEXT NOT NULL,
    PRIMARY KEY (domain, id)
);
