-- A Wireshark dissector for the bdisk broadcast, wire version 1. docs/internals/protocol.md specifies the bytes.
--
--   wireshark -X lua_script:tools/bdisk.lua air.pcapng
--
-- It finds datagrams by their magic on any port. It does not verify, decrypt, repair or join pieces.

local bdisk = Proto("bdisk", "bdisk broadcast")

local VERSION = 1
local HEADER_BYTES, SIGNATURE_BYTES, HASH_BYTES, MAX_SHARDS = 60, 64, 20, 32
local LANE_AT, INDEX_AT = 56, 59
local LANES = { [0] = "Reports", "Repeats", "Pages" }
local KINDS = { [0] = "Piece", "Report", "Page", "Value", "Notice", "Intervals", "Window" }
local CONTENTS = { [0] = "Absent", "Value", "Elsewhere" }

local fields = {}
for _, field in ipairs({
  { "uint8", "version", "Version" },
  { "uint8", "protocol", "Concurrency control" },
  { "bytes", "database", "Database" },
  { "uint64", "epoch", "Epoch" },
  { "bytes", "salt", "Salt" },
  { "uint32", "run", "Run" },
  { "uint32", "key_generation", "Key generation" },
  { "uint64", "block", "Block number" },
  { "absolute_time", "sent_at", "Sent at", base.UTC },
  { "uint64", "position", "Position" },
  { "uint8", "lane", "Lane", base.DEC, LANES },
  { "uint8", "data_shards", "Data shards" },
  { "uint8", "repair_shards", "Repair shards" },
  { "uint8", "index", "Index" },
  { "bytes", "signature", "Signature" },
  { "bytes", "proof", "Proof" },
  { "bytes", "encrypted", "Encrypted shard" },
  { "bytes", "repair", "Repair shard" },
  { "uint8", "kind", "Item", base.DEC, KINDS },
  { "bytes", "piece.hash", "Hash of the message" },
  { "uint32", "piece.total", "Length of the message" },
  { "uint32", "piece.offset", "Offset" },
  { "bytes", "piece.bytes", "Bytes" },
  { "uint64", "stamp.report", "Report number" },
  { "uint64", "stamp.seal", "Seal" },
  { "absolute_time", "stamp.time", "Current at", base.UTC },
  { "uint64", "stamp.seal_age_us", "Age of the seal (microseconds)" },
  { "uint64", "stamp.kept_after", "Reports are kept after" },
  { "bytes", "accepted", "Accepted" },
  { "bytes", "rejected", "Rejected" },
  { "uint64", "timestamp", "Timestamp" },
  { "bytes", "precedes", "Ordered before these earlier commits (a bitmap)" },
  { "string", "read.key", "Read key" },
  { "string", "read.prefix", "Read prefix" },
  { "string", "key", "Key" },
  { "string", "value", "Value" },
  { "uint64", "wts", "WTS" },
  { "uint64", "previous", "Replaced WTS" },
  { "uint8", "content", "Content", base.DEC, CONTENTS },
  { "uint8", "page.disk", "Disk" },
  { "uint64", "page.speed", "Speed" },
  { "string", "page.from", "Covers from" },
  { "string", "page.before", "Covers until before" },
  { "uint64", "page.deleted", "Nothing deleted after" },
  { "uint64", "notice.rate_bps", "Rate (bits a second)" },
  { "uint64", "notice.cycles", "Cycles" },
  { "uint64", "notice.cycle_us", "Last cycle (microseconds)" },
  { "uint64", "intervals.heartbeat_us", "Heartbeat (microseconds)" },
  { "uint64", "intervals.min_cycle_us", "Shortest cycle (microseconds)" },
  { "uint64", "window.report", "As of report" },
  { "uint64", "window.since", "Has the writes dated after" },
  { "string", "disk.name", "Disk" },
  { "uint64", "disk.speed", "Speed" },
  { "uint64", "disk.keys", "Keys" },
  { "uint64", "disk.turns", "Turns" },
  { "uint64", "disk.aired_bytes", "Bytes aired" },
}) do
  local kind, name, label, display, names = field[1], field[2], field[3], field[4], field[5]
  fields[name] = ProtoField[kind]("bdisk." .. name, label, display, names)
end
bdisk.fields = fields

local malformed = ProtoExpert.new("bdisk.malformed", "Malformed datagram", expert.group.MALFORMED, expert.severity.ERROR)
local newer = ProtoExpert.new("bdisk.newer", "A newer wire version", expert.group.UNDECODED, expert.severity.WARN)
bdisk.experts = { malformed, newer }

-- A cursor over bytes. Reading past their end raises an error, which marks the datagram malformed.
local Cursor = {}
Cursor.__index = Cursor

local function cursor(range)
  return setmetatable({ tvb = range:tvb(), at = 0 }, Cursor)
end

function Cursor:left()
  return self.tvb:len() - self.at
end

function Cursor:take(length)
  assert(length <= self:left())
  self.at = self.at + length
  -- Wireshark has no empty range at the very end.
  return self.tvb(math.min(self.at - length, self.tvb:len() - 1), length)
end

function Cursor:byte()
  return self:take(1):uint()
end

function Cursor:fixed(tree, name, length)
  local range = self:take(length)
  return tree:add(fields[name], range), range
end

-- Seven bits a byte, the lowest first.
function Cursor:varint()
  local start, value = self.at, UInt64(0)
  for shift = 0, 63, 7 do
    local byte = self:byte()
    value = value + UInt64(byte % 128):lshift(shift)
    if byte < 128 then
      return value, self.tvb(start, self.at - start)
    end
  end
  error("a number is too long")
end

function Cursor:count()
  local count = self:varint():tonumber()
  assert(count <= self:left())
  return count
end

function Cursor:numbers(tree, ...)
  for _, name in ipairs({ ... }) do
    local value, range = self:varint()
    tree:add(fields[name], range, value)
  end
end

function Cursor:blob(tree, name)
  local start = self.at
  local length = self:count()
  local bytes = self:take(length)
  return tree:add(fields[name], self.tvb(start, self.at - start), length > 0 and bytes:string(ENC_UTF_8) or "")
end

local function add_time(tree, name, micros, range)
  tree:add(fields[name], range, NSTime((micros / 1000000):tonumber(), (micros % 1000000):tonumber() * 1000))
end

local function stamp(input, tree)
  local report, range = input:varint()
  tree:add(fields["stamp.report"], range, report)
  input:numbers(tree, "stamp.seal")
  add_time(tree, "stamp.time", input:varint())
  input:numbers(tree, "stamp.seal_age_us", "stamp.kept_after")
  return tostring(report)
end

local function commit(input, tree)
  input:numbers(tree, "timestamp")
  for _ = 1, input:count() do
    input:blob(tree, input:byte() == 0 and "read.key" or "read.prefix")
  end
  for _ = 1, input:count() do
    local write = input:blob(tree, "key")
    input:numbers(write, "previous")
    local _, content = input:fixed(write, "content", 1)
    if CONTENTS[content:uint()] == "Value" then
      input:blob(write, "value")
    end
  end
  local bitmap_bytes = input:count()
  if bitmap_bytes > 0 then
    input:fixed(tree, "precedes", bitmap_bytes)
  end
end

-- A function for each kind of item. It returns what to show in the Info column.
local items = {}

function items.Piece(input, tree)
  input:fixed(tree, "piece.hash", HASH_BYTES)
  input:fixed(tree, "piece.total", 4)
  input:fixed(tree, "piece.offset", 4)
  input:fixed(tree, "piece.bytes", input:left())
  return "Piece"
end

function items.Report(input, tree)
  local number = stamp(input, tree)
  local accepted = input:count()
  for _ = 1, accepted do
    commit(input, (input:fixed(tree, "accepted", 12)))
  end
  local rejected = input:count()
  for _ = 1, rejected do
    input:fixed(tree, "rejected", 12)
  end
  if accepted + rejected == 0 then
    return "Heartbeat at " .. number
  end
  return string.format("Report %s (%d accepted, %d rejected)", number, accepted, rejected)
end

function items.Page(input, tree)
  stamp(input, tree)
  local _, disk = input:fixed(tree, "page.disk", 1)
  input:numbers(tree, "page.speed")
  if input:byte() == 1 then
    -- An edge is before a key, or after all keys.
    for _, edge in ipairs({ "page.from", "page.before" }) do
      if input:byte() == 0 then
        input:blob(tree, edge)
      end
    end
  end
  input:numbers(tree, "page.deleted")
  local rows = input:count()
  for _ = 1, rows do
    local row = input:blob(tree, "key")
    input:numbers(row, "wts")
    if input:byte() == 1 then
      input:blob(row, "value")
    end
  end
  return string.format("Page of disk %d (%d keys)", disk:uint(), rows)
end

function items.Value(input, tree)
  input:blob(tree, "key")
  input:numbers(tree, "wts")
  input:blob(tree, "value")
  return "Value"
end

function items.Notice(input, tree)
  input:numbers(tree, "notice.rate_bps", "notice.cycles", "notice.cycle_us")
  for _ = 1, input:count() do
    input:numbers(input:blob(tree, "disk.name"), "disk.speed", "disk.keys", "disk.turns", "disk.aired_bytes")
  end
  return "Notice"
end

function items.Intervals(input, tree)
  input:numbers(tree, "intervals.heartbeat_us", "intervals.min_cycle_us")
  return "Intervals"
end

function items.Window(input, tree)
  input:numbers(tree, "window.report", "window.since")
  return "Window"
end

local function shard(input, tree, info)
  while input:left() >= 2 do
    local length = input:take(2):uint()
    if length == 0 then
      return
    end
    local item = cursor(input:take(length))
    local subtree, kind = item:fixed(tree, "kind", 1)
    local dissect = items[KINDS[kind:uint()]]
    if dissect then
      table.insert(info, dissect(item, subtree:set_len(length)))
    end
  end
end

local function datagram(input, tree, info)
  input:take(2)
  for _, field in ipairs({
    { "version", 1 }, { "protocol", 1 }, { "database", 4 }, { "epoch", 8 }, { "salt", 8 }, { "run", 4 },
  }) do
    input:fixed(tree, field[1], field[2])
  end
  local _, generation = input:fixed(tree, "key_generation", 4)
  local _, block = input:fixed(tree, "block", 8)
  local sent_at = input:take(8)
  add_time(tree, "sent_at", sent_at:uint64(), sent_at)
  input:fixed(tree, "position", 8)
  local place = {}
  for _, name in ipairs({ "lane", "data_shards", "repair_shards", "index" }) do
    place[name] = select(2, input:fixed(tree, name, 1)):uint()
  end
  local shards = place.data_shards + place.repair_shards
  tree:append_text(string.format(", %s block %s, %d of %d", LANES[place.lane], tostring(block:uint64()), place.index + 1, shards))

  input:fixed(tree, "signature", SIGNATURE_BYTES)
  local levels = 0
  while 2 ^ levels < shards do
    levels = levels + 1
  end
  if levels > 0 then
    input:fixed(tree, "proof", levels * HASH_BYTES)
  end
  if generation:uint() > 0 then
    input:fixed(tree, "encrypted", input:left())
    table.insert(info, "Encrypted")
  elseif place.index >= place.data_shards then
    input:fixed(tree, "repair", input:left())
    table.insert(info, "Repair")
  else
    shard(input, tree, info)
  end
end

local function starts_datagram(bytes, at)
  local lane, data, repair, index = bytes:byte(at + LANE_AT + 1, at + INDEX_AT + 1)
  return index and bytes:sub(at + 1, at + 3) == "BD" .. string.char(VERSION)
    and LANES[lane] and data > 0 and data + repair <= MAX_SHARDS and index < data + repair
end

-- Segmentation offload leaves the datagrams of a block joined in a capture. The next one repeats the header, with
-- the next index, and the signature, which no value in the block can contain.
local function datagram_length(bytes)
  local index = bytes:byte(INDEX_AT + 1)
  local next_start = bytes:sub(1, INDEX_AT) .. string.char(index + 1) .. bytes:sub(HEADER_BYTES + 1, HEADER_BYTES + SIGNATURE_BYTES)
  local found = bytes:find(next_start, HEADER_BYTES + SIGNATURE_BYTES + 1, true)
  return found and found - 1 or #bytes
end

local function is_multicast(address)
  local text = tostring(address)
  return text:match("^22[4-9]%.") or text:match("^23%d%.") or text:match("^ff%x%x:")
end

local function dissect(tvb, pinfo, root)
  if tvb:len() < HEADER_BYTES or tvb:raw(0, 2) ~= "BD" then
    return false
  end
  local bytes, info = tvb:raw(0, tvb:len()), {}
  if starts_datagram(bytes, 0) then
    local length = datagram_length(bytes)
    for at = 0, #bytes - 1, length do
      local range = tvb(at, math.min(length, #bytes - at))
      local tree = root:add(bdisk, range)
      if not (starts_datagram(bytes, at) and pcall(datagram, cursor(range), tree, info)) then
        tree:add_proto_expert_info(malformed)
      end
    end
    pinfo.cols.info = LANES[bytes:byte(LANE_AT + 1)] .. ": " .. table.concat(info, ", ")
  elseif bytes:byte(3) > VERSION and is_multicast(pinfo.net_dst) then
    root:add(bdisk, tvb()):add(fields.version, tvb(2, 1)):add_proto_expert_info(newer)
  else
    return false
  end
  pinfo.cols.protocol = "bdisk"
  return true
end

-- For "Decode As", where another dissector has claimed the port.
function bdisk.dissector(tvb, pinfo, root)
  return dissect(tvb, pinfo, root) and tvb:len() or 0
end

DissectorTable.get("udp.port"):add_for_decode_as(bdisk)
bdisk:register_heuristic("udp", dissect)
