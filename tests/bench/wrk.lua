-- Sends the requests of a file, and counts those that fail.
--
-- Arguments: the file; the status of every reply, or "any" for any below 400; and "once" if no request may
-- be sent twice. The file holds texts that each end in NUL: first one to append to every request, then the
-- requests. A count replaces "{n}".

local tail, before, after = nil, {}, {}
local expected, once, sent = 0, false, 0
local threads = {}
unexpected, ran_out = 0, 0

function setup(thread)
  table.insert(threads, thread)
end

function init(args)
  expected, once = tonumber(args[2]), args[3] == "once"
  if not expected then
    response = nil
  end
  for text in assert(io.open(args[1], "rb")):read("*a"):gmatch("(%Z*)%z") do
    if tail then
      local at = text:find("{n}", 1, true)
      table.insert(before, at and text:sub(1, at - 1) or text .. tail)
      after[#before] = at and text:sub(at + 3)
    else
      tail = text
    end
  end
end

function request()
  local index = sent % #before + 1
  if once and sent >= #before then
    ran_out = 1
    wrk.thread:stop()
  end
  sent = sent + 1
  if after[index] then
    return string.format("%s%09d%s%s", before[index], sent, after[index], tail)
  end
  return before[index]
end

function response(status)
  if status ~= expected then
    unexpected = unexpected + 1
  end
end

function done(summary, latency)
  local errors, thread = summary.errors, threads[1]
  local failed = math.max(thread:get("unexpected"), errors.status)
    + errors.connect + errors.read + errors.write + errors.timeout
  print(summary.requests, summary.bytes, summary.duration, latency:percentile(50), latency:percentile(99),
    failed, thread:get("ran_out"))
end
