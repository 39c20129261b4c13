// Usage: node client.cjs PORT GUARDED_PORT PASSWORD
// The stock Node client, on two agents of one database.

const assert = require("node:assert/strict");
const { createClient, WatchError } = require("redis");

async function strings(db, key) {
  assert.equal(await db.set(key, "é", { condition: "NX" }), "OK");
  assert.deepEqual(await db.mGet([key, `${key}absent`]), ["é", null]);
  await assert.rejects(db.expire(key, 10), /expiry is not supported/);

  const keys = Array.from({ length: 250 }, (_, n) => `${key}/${n}`).sort();
  await Promise.all(keys.map((key) => db.set(key, "1")));
  const found = [];
  for await (const page of db.scanIterator({ MATCH: `${key}/*` })) found.push(...page);
  assert.deepEqual(found, keys);
}

async function transactions(db, other, key) {
  assert.deepEqual(await db.multi().set(key, "1").incr(key).get(key).exec(), ["OK", 2, "2"]);
  await db.watch(key);
  await other.incr(key);
  await assert.rejects(db.multi().set(key, "0").exec(), WatchError);
  await db.watch(key);
  assert.deepEqual(await db.multi().incr(key).exec(), [4]);
}

async function subscriptions(db, other, key) {
  const subscriber = await db.duplicate().connect();
  const channel = `__keyspace@0__:${key}`;
  let onMessage, onPattern;
  const heard = Promise.all([new Promise((r) => (onMessage = r)), new Promise((r) => (onPattern = r))]);
  await subscriber.subscribe(channel, (...message) => onMessage(message));
  await subscriber.pSubscribe(`${channel}*`, (...message) => onPattern(message));
  await other.set(key, "1");
  assert.deepEqual(await heard, [["set", channel], ["set", channel]]);
  await subscriber.unsubscribe();
  await subscriber.pUnsubscribe();
  assert.equal(await subscriber.get(key), "1");
  await subscriber.close();
}

async function main(port, guardedPort, password) {
  for (const RESP of [2, 3]) {
    const db = await createClient({ url: `redis://:${password}@127.0.0.1:${guardedPort}/0`, RESP }).connect();
    const other = await createClient({ url: `redis://127.0.0.1:${port}`, RESP }).connect();
    await strings(db, `node${RESP}/string`);
    await transactions(db, other, `node${RESP}/count`);
    await subscriptions(db, other, `node${RESP}/news`);
    await Promise.all([db.close(), other.close()]);
    console.log(`node-redis ${require("redis/package.json").version}, RESP${RESP}: passed`);
  }
}

main(...process.argv.slice(2));
