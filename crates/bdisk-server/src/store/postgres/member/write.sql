-- One statement, so that a leader that is paused never holds a row lock.
with fence as (
    update bdisk.state
    set last_position = $4, last_timestamp = $5, seal = $6, log_bytes = log_bytes + $7
    where epoch = $1 and term = $2 and last_position = $3
    returning log_bytes
), logged as (
    insert into bdisk.log select $3, log_bytes, $8 from fence where $4 > $3
), receipted as (
    insert into bdisk.receipts select $4, $9 from fence where $4 > $3
), put as (
    insert into bdisk.keys
    select k.* from fence, unnest($10::bytea[], $11::bigint[], $12::bytea[]) as k
    on conflict (key) do update set version = excluded.version, value = excluded.value
), deleted as (
    delete from bdisk.keys using fence where key = any ($13::bytea[])
), recorded as (
    insert into bdisk.records
    select r.* from fence, unnest($14::bytea[], $15::bytea[]) as r
    on conflict (name) do update set value = excluded.value
), erased as (
    delete from bdisk.records using fence where name = any ($16::bytea[])
)
select version, current_setting('synchronous_standby_names') <> '' as has_standbys, pg_notify('bdisk', '')
from fence, bdisk.roster
