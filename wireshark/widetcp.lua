-- A Wireshark dissector for widetcp's options and its UDP link. docs/wireshark.md says how to use it.
--
-- It reads each segment by itself, by the scheme that the segment claims.

-- Change these if the stacks were made with other codepoints. A bare kind is the number alone.
local EXID = 0x10000
local MAGIC_A, MAGIC_B = 0xf7a1c3e9, 0x9d5b
local NAMES = {
  [2] = "mss", [3] = "windowScale", [4] = "sackPermitted", [5] = "sack", [8] = "timestamps",
  [6] = "rfc1072Echo", [7] = "rfc1072EchoReply", [11] = "cc", [12] = "ccNew", [13] = "ccEcho", [34] = "fastOpen",
  [19] = "md5", [28] = "userTimeout", [29] = "tcpAo", [253] = "tcpctCookie", [254] = "tcpctTimestamps",
  [EXID + 0x0ed0] = "edo", [EXID + 0xb701] = "lo", [EXID + 0xb702] = "slo", [EXID + 0xb703] = "aggregated",
  [EXID + 0xb704] = "modeSwitch", [EXID + 0xb705] = "inSpaceO", [EXID + 0xb706] = "inSpaceU",
  [EXID + 0xb707] = "precedingOptions",
  [EXID + 0xec01] = "echo", [EXID + 0xec02] = "echoReply", [EXID + 0xeeee] = "echoCookie",
}
local HOST_ID = EXID + 0x0348
local AS_LONG_AS_COOKIES = { echo = true, echoReply = true, echoCookie = true, fastOpen = true }
local EXTENDED_OPTION_BYTES = { [0] = 48, 64, 128, 256 }
local TCP_BYTES = 20

local widetcp = Proto("widetcp", "widetcp options")
local link = Proto("widetcp_udp", "widetcp UDP link")
local fields = {
  scheme = ProtoField.string("widetcp.scheme", "Scheme"),
  header_length = ProtoField.uint32("widetcp.header_length", "Header length"),
  segment_length = ProtoField.uint16("widetcp.segment_length", "Segment_Length"),
  cookie_pair = ProtoField.bytes("widetcp.cookie_pair", "Cookie pair"),
  timestamps64 = ProtoField.bytes("widetcp.timestamps64", "64-bit timestamps"),
  frame = ProtoField.uint32("widetcp.frame", "Inner Space frame, bytes"),
  payload = ProtoField.bytes("widetcp.payload", "Payload"),
  option = ProtoField.string("widetcp.option", "Option"),
  kind = ProtoField.uint8("widetcp.option.kind", "Kind"),
  exid = ProtoField.uint16("widetcp.option.exid", "ExID", base.HEX),
  place = ProtoField.string("widetcp.option.place", "Place"),
  data = ProtoField.bytes("widetcp.option.data", "Data"),
  meaning = ProtoField.string("widetcp.option.meaning", "Meaning"),
}
widetcp.fields = fields
local malformed = ProtoExpert.new("widetcp.malformed", "Bad length", expert.group.MALFORMED, expert.severity.WARN)
widetcp.experts = { malformed }

local tcp_port, udp_port = Field.new("tcp.srcport"), Field.new("udp.srcport")
local tcp = Dissector.get("tcp")

local function short(bytes, at)
  return 256 * bytes:get_index(at) + bytes:get_index(at + 1)
end

-- The fields of an option that has more than one, or nil.
local function meaning_of(name, value)
  local length = value:len()
  if name == "edo" and length == 0 then return "EDO Supported" end
  if name == "slo" and length == 0 then return "SLO-OK" end
  if name == "slo" and length == 2 then return short(value, 0) .. " bytes deferred" end
  if name == "modeSwitch" and length == 1 then
    return ("I %d, R %d"):format(math.floor(value:get_index(0) / 2) % 2, value:get_index(0) % 2)
  end
  if name == "precedingOptions" and length == 0 then return "permitted" end
  if name == "precedingOptions" and length == 2 then return short(value, 0) .. " bytes follow" end
  if name == "tcpAo" and length >= 2 then
    return ("KeyID %d, RNextKeyID %d"):format(value:get_index(0), value:get_index(1))
  end
  if name ~= "aggregated" then return nil end
  local blocks = {}
  for at = 0, length - 1 do
    blocks[at + 1] = ("GID %d bits 0x%02x"):format(math.floor(value:get_index(at) / 64), value:get_index(at) % 64)
  end
  return table.concat(blocks, ", ")
end

-- Returns the option's name, and the bytes before its value.
local function identify(bytes, at, length)
  local kind = bytes:get_index(at)
  if kind < 253 or kind == 255 or length < 4 then return NAMES[kind], 2 end
  local codepoint = EXID + short(bytes, at + 2)
  local size = length - 2
  -- TCPCT's options have no ExID, and their first two bytes can spell one. The marker is known by its Size.
  local pair_words = bytes:get_index(at + 3)
  local is_marker = size == 2 and (pair_words >= 4 and pair_words <= 8 or not NAMES[codepoint] and codepoint ~= HOST_ID)
  local is_cookie = size >= 8 and size <= 32 and size % 2 == 0
    and not AS_LONG_AS_COOKIES[NAMES[codepoint]] and codepoint ~= HOST_ID
  if kind == 253 and NAMES[kind] and (is_marker or is_cookie) then return NAMES[kind], 2 end
  return NAMES[codepoint], 4
end

-- Adds the options from `at` to `stop`. Returns the last value of each name.
local function add_options(tree, tvb, at, stop, place)
  local found = {}
  local is_whole = stop <= tvb:len()
  stop = math.min(stop, tvb:len())
  if at >= stop then return found end
  local bytes = tvb:bytes(0, stop)
  while at < stop and bytes:get_index(at) ~= 0 do
    local length = 1
    if bytes:get_index(at) ~= 1 then
      length = at + 1 < stop and bytes:get_index(at + 1) or 0
      if length < 2 or at + length > stop then
        if is_whole then tree:add_proto_expert_info(malformed) end
        break
      end
      local name, prefix = identify(bytes, at, length)
      local item = tree:add(fields.option, tvb(at, length), name or "application")
      item:add(fields.kind, tvb(at, 1))
      if prefix == 4 then item:add(fields.exid, tvb(at + 2, 2)) end
      item:add(fields.place, place):set_generated()
      local value = ByteArray.new()
      if length > prefix then
        value = bytes:subset(at + prefix, length - prefix)
        item:add(fields.data, tvb(at + prefix, length - prefix))
      end
      local meaning = meaning_of(name, value)
      if meaning then item:add(fields.meaning, meaning):set_generated() end
      if name then found[name] = value end
    end
    at = at + length
  end
  return found
end

local function add_payload(tree, tvb, from, to)
  to = math.min(to, tvb:len())
  if from < to then tree:add(fields.payload, tvb(from, to - from)) end
end

-- The data of a SYN-U or SYN/ACK-U, in either layout. Returns whether it is one.
local function add_upgraded_syn(tree, tvb, start)
  local stop = tvb:reported_len()
  for _, at in ipairs({ start, stop - 12 }) do
    if at >= start and at + 12 <= tvb:len() and tvb(at, 4):uint() == MAGIC_A and tvb(at + 8, 2):uint() == MAGIC_B then
      local length, soo = 4 * tvb(at + 6, 2):bitfield(0, 14), 4 * tvb(at + 10, 2):bitfield(0, 14)
      if tvb(at + 4, 2):uint() ~= stop - start or 12 + length > stop - start or soo > length then return false end
      local first = at == start and at + 12 or at - length
      add_options(tree, tvb, first, first + soo, "prefix")
      add_options(tree, tvb, first + soo, first + length, "suffix")
      if at == start then add_payload(tree, tvb, first + length, stop) else add_payload(tree, tvb, start, first) end
      return true
    end
  end
  return false
end

local function long(bytes, at)
  return 65536 * short(bytes, at) + short(bytes, at + 2)
end

-- Undoes ZOMBI in the frame, or the start of one, in `bytes`. Returns false if its chain is broken.
-- It counts in units of two bytes, or of four in a jumbo frame, and `distance` is its first offset.
local function zombi_decode(bytes, length, unit, distance)
  local read = unit == 4 and long or short
  local place = 1 + distance
  while distance ~= 0 and unit * (place + 1) <= bytes:len() do
    distance = read(bytes, unit * place)
    for at = unit * place, unit * (place + 1) - 1 do bytes:set_index(at, 0) end
    place = place + distance
  end
  -- The capture may end inside an offset, which stands for zeros all the same.
  if bytes:len() < length then
    for at = unit * place, bytes:len() - 1 do bytes:set_index(at, 0) end
  end
  local last = math.ceil(length / unit)
  return distance ~= 0 and (place == last or (place < last and bytes:len() < length))
end

-- InOO and SOO, in words, from a decoded InSpace option.
local function option_sizes(bytes, is_jumbo, len)
  if is_jumbo and len == 2 then return 0, 0 end
  local inoo = math.floor((is_jumbo and long(bytes, 12) or short(bytes, 6)) / 4)
  if len == 4 then return inoo, math.floor(long(bytes, 16) / 4) end
  if len == 2 then return inoo, math.floor(short(bytes, 10) / 4) end
  return inoo, inoo * (bytes:get_index(is_jumbo and 15 or 3) % 2)
end

-- Adds the frame at `at`, and returns its length. Nil if none is there.
local function add_frame(tree, tvb, at, must_be_whole)
  local marker = at
  while marker < math.min(at + 3, tvb:len()) and tvb(marker, 1):uint() == 1 do marker = marker + 1 end
  if marker + 8 > tvb:len() or tvb(marker, 2):uint() ~= 0 then return nil end
  local is_jumbo = tvb(marker, 4):uint() == 0
  local unit, len = is_jumbo and 4 or 2, tvb(marker + 7, 1):uint() % 4
  if is_jumbo and len == 0 then len = 4 end
  local prefix = 4 * (len + 1)
  if len < (is_jumbo and 2 or 1) or len > unit or marker + prefix > tvb:len() then return nil end
  local sds = tvb(marker + 2 * unit, unit)
  local length = sds:uint() - (marker - at)
  local captured = math.min(length, tvb:len() - marker)
  if length < prefix or (must_be_whole and captured < length) then return nil end
  local bytes = tvb:bytes(marker, captured)
  -- The first offset shares its unit with P, or in a jumbo frame with Len.
  local first = math.floor(tvb(marker + unit, unit):uint() / unit)
  if first < (is_jumbo and 2 or 3) or not zombi_decode(bytes, length, unit, first) then return nil end
  local inoo, soo = option_sizes(bytes, is_jumbo, len)
  local suffix, payload = prefix + 4 * math.min(soo, inoo), prefix + 4 * inoo
  if length < payload then return nil end
  local decoded = bytes:tvb("Inner Space frame")
  local item = tree:add(fields.frame, sds)
  add_options(item, decoded, prefix, suffix, "prefix")
  add_options(item, decoded, suffix, payload, "suffix")
  add_payload(item, decoded, payload, length)
  return sds:uint()
end

-- The scheme that the ordinary header claims, where its header ends, and the bytes before its options.
local function claim_of(found, offset)
  local edo, lo, cookie, stamps = found.edo, found.lo, found.tcpctCookie, found.tcpctTimestamps
  if lo and lo:len() == 2 then return "long-options", 4 * short(lo, 0), 0 end
  if cookie and cookie:len() == 2 then
    return "tcpct", offset + 4 * cookie:get_index(0), 4 * (cookie:get_index(1) % 16), fields.cookie_pair
  end
  if stamps and stamps:len() == 1 then return "tcpct", offset + 4 * stamps:get_index(0), 16, fields.timestamps64 end
  -- EDO is last, because TOA can look like its option.
  if edo and (edo:len() == 2 or edo:len() == 4) then return "edo", 4 * short(edo, 0), 0 end
  return nil, offset, 0
end

-- The pairs of ports, with addresses, that have sent an upgraded SYN. A frame there need not be whole to be believed.
local upgraded = {}
function widetcp.init() upgraded = {} end

local function add_inner_space(tree, tvb, pinfo, offset, is_syn)
  local key = ("%s %s %d"):format(tostring(pinfo.src), tostring(pinfo.dst), tvb(0, 4):uint())
  if is_syn then
    upgraded[key] = add_upgraded_syn(tree, tvb, offset)
    return upgraded[key]
  end
  local at = offset
  local length = add_frame(tree, tvb, at, not upgraded[key])
  while length do
    at = at + length
    length = add_frame(tree, tvb, at, false)
  end
  return at > offset
end

local function add_segment(tvb, pinfo, root)
  if tvb:len() < TCP_BYTES then return end
  local tree = root:add(widetcp, tvb())
  local code, is_syn = tvb(12, 1):bitfield(0, 4), tvb(13, 1):bitfield(6, 1) == 1
  local offset = math.max(TCP_BYTES, 4 * code)
  local found = add_options(tree, tvb, TCP_BYTES, offset, "header")
  local scheme, stop, fixed, fixed_field = claim_of(is_syn and {} or found, offset)
  if code < 5 then
    scheme, stop = "extended-segments", code == 4 and tvb:reported_len() or TCP_BYTES + EXTENDED_OPTION_BYTES[code]
  end
  if stop < offset + fixed or stop > tvb:reported_len() then
    tree:add_proto_expert_info(malformed)
    return
  end
  if fixed > 0 and offset + fixed <= tvb:len() then tree:add(fixed_field, tvb(offset, fixed)) end
  add_options(tree, tvb, offset + fixed, stop, "extension")
  if not scheme and add_inner_space(tree, tvb, pinfo, offset, is_syn) then
    scheme = "inner-space"
  else
    add_payload(tree, tvb, stop, tvb:len())
  end
  tree:add(fields.header_length, stop):set_generated()
  if scheme == "edo" and found.edo:len() == 4 then tree:add(fields.segment_length, short(found.edo, 2)) end
  if not scheme then return end
  tree:add(fields.scheme, scheme):set_generated()
  pinfo.cols.info:append(" [" .. scheme .. "]")
end

-- The link's checksum has zero for both addresses.
local function is_segment(text)
  local length = #text
  local sum = 6 + length
  for at = 1, length, 2 do sum = sum + 256 * text:byte(at) + (at < length and text:byte(at + 1) or 0) end
  return length >= TCP_BYTES and sum % 0xffff == 0
end

-- With UDP offload, one captured datagram is several of equal size, the last perhaps shorter.
local function segment_size(tvb)
  local text = tvb:raw()
  if is_segment(text) then return #text end
  local sum = 6
  for size = 1, #text - TCP_BYTES do
    sum = sum + (size % 2 == 1 and 256 or 1) * text:byte(size)
    if size >= TCP_BYTES and (sum + size) % 0xffff == 0 and is_segment(text:sub(size + 1, 2 * size)) then
      return size
    end
  end
  return nil
end

local function add_datagram(tvb, pinfo, root, size)
  pinfo.private.widetcp_udp = "1"
  for at = 0, tvb:len() - TCP_BYTES, size do
    local segment = (at + size < tvb:len() and tvb(at, size) or tvb(at)):tvb()
    root:add(link, segment())
    -- It gives up on an extended segment.
    pcall(tcp.call, tcp, segment, pinfo, root)
    add_segment(segment, pinfo, root)
  end
  return tvb:len()
end

-- For "Decode As".
function link.dissector(tvb, pinfo, root)
  return add_datagram(tvb, pinfo, root, segment_size(tvb) or tvb:reported_len())
end
DissectorTable.get("udp.port"):add_for_decode_as(link)

local ip_length, ipv6_length = Field.new("ip.len"), Field.new("ipv6.plen")
local ip_start, ipv6_start = Field.new("ip.version"), Field.new("ipv6.version")

-- From `start` to the end of the IP packet, which a short frame pads. Nil if no TCP header fits.
local function rest_of_packet(tvb, start)
  local stop = tvb:reported_len()
  if ipv6_length() and ipv6_length().value > 0 then
    stop = math.min(stop, ipv6_start().offset + 40 + ipv6_length().value)
  elseif ip_length() and ip_length().value > 0 then
    stop = math.min(stop, ip_start().offset + ip_length().value)
  end
  if math.min(stop, tvb:len()) < start + TCP_BYTES then return nil end
  return (stop < tvb:len() and tvb(start, stop - start) or tvb(start)):tvb()
end

-- It runs last, so that a UDP port that Wireshark gives to another protocol is looked at too.
function widetcp.dissector(tvb, pinfo, root)
  local port = tcp_port() or udp_port()
  if not port or pinfo.private.widetcp_udp or pinfo.in_error_pkt or port.source ~= tvb then return end
  local is_tcp = tcp_port() ~= nil
  local rest = rest_of_packet(tvb, port.offset + (is_tcp and 0 or 8))
  local size = rest and not is_tcp and segment_size(rest)
  if size then add_datagram(rest, pinfo, root, size) end
  if rest and is_tcp then add_segment(rest, pinfo, root) end
end
register_postdissector(widetcp)
