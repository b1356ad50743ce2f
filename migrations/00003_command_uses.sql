-- Who has used which chat word. The keys and URLs behind the words are not stored.

-- +goose Up
CREATE TABLE command_uses (
    id          TEXT PRIMARY KEY,
    domain      TEXT NOT NULL,
    used_at     BIGINT NOT NULL,
    user_jid    TEXT NOT NULL,
    contact_jid TEXT NOT NULL,
    word        TEXT NOT NULL,
    result      TEXT NOT NULL
);

CREATE INDEX command_uses_by_time ON command_uses (domain, used_at);
