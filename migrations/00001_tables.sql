-- This runs on Postgres and on SQLite. Times are milliseconds since 1970, and ids are made by the gateway.
-- Each row belongs to one component domain, so that several gateways can share a database.

-- +goose Up
CREATE TABLE leases (
    domain TEXT PRIMARY KEY,
    epoch  BIGINT NOT NULL
);

CREATE TABLE live_calls (
    id       TEXT PRIMARY KEY,
    domain   TEXT NOT NULL,
    saved_at BIGINT NOT NULL,
    record   TEXT NOT NULL,
    state    BYTEA NOT NULL
);

CREATE TABLE call_records (
    id          TEXT PRIMARY KEY,
    domain      TEXT NOT NULL,
    direction   TEXT NOT NULL,
    caller      TEXT NOT NULL,
    callee      TEXT NOT NULL,
    outcome     TEXT NOT NULL,
    started_at  BIGINT NOT NULL,
    answered_at BIGINT,
    ended_at    BIGINT NOT NULL,
    record      TEXT NOT NULL
);

CREATE INDEX call_records_by_start ON call_records (domain, started_at);

CREATE TABLE registrations (
    domain     TEXT NOT NULL,
    phone      TEXT NOT NULL,
    position   BIGINT NOT NULL,
    contact    TEXT NOT NULL,
    transport  TEXT NOT NULL,
    source     TEXT NOT NULL,
    listener   TEXT NOT NULL,
    path       TEXT NOT NULL,
    agent      TEXT NOT NULL,
    expires_at BIGINT NOT NULL,
    PRIMARY KEY (domain, phone, position)
);

CREATE TABLE subscriptions (
    domain      TEXT NOT NULL,
    user_jid    TEXT NOT NULL,
    contact_jid TEXT NOT NULL,
    PRIMARY KEY (domain, user_jid, contact_jid)
);
