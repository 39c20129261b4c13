create schema bdisk;

create table bdisk.format (version integer not null);

-- One row. Every write of a leader updates it, if the term is still its own.
create table bdisk.state (
    epoch bigint not null,
    -- Null until the first server has chosen.
    protocol smallint,
    -- How many run numbers have been given out. A term is the run of its leader.
    runs bigint not null default 0,
    term bigint not null default 0,
    leader text,
    last_position bigint not null,
    last_timestamp bigint not null,
    seal bigint not null,
    log_bytes bigint not null default 0
);

-- One row. The version counts changes to the keyring and to the cells.
create table bdisk.roster (version bigint not null default 1, keyring text not null);

create table bdisk.cells (
    reports text primary key,
    pages text not null,
    source text,
    uplink text not null,
    joined_at timestamptz not null default now()
);

create table bdisk.keys (key bytea primary key, version bigint not null, value bytea not null);

create table bdisk.records (name bytea primary key, value bytea not null);

-- A row a batch.
create table bdisk.receipts (last_position bigint primary key, receipts bytea not null);

-- A row a batch. end_byte is log_bytes with that batch.
create table bdisk.log (follows bigint primary key, end_byte bigint not null, entry bytea not null);
alter table bdisk.log alter entry set storage external;
