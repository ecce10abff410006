-- By id: each inbox's record, its size and its expiry. No id is empty, so that field holds the total size.
local inboxes, sizes, expiry, news = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local operation, now, news_kept, id = ARGV[1], ARGV[2], ARGV[3], ARGV[4]

if operation == 'get' then
  return redis.call('HGET', inboxes, id)
end

local function size_of(field)
  return tonumber(redis.call('HGET', sizes, field)) or 0
end

local function announce(changed, acknowledged)
  redis.call('XADD', news, 'MAXLEN', '~', news_kept, '*', changed, acknowledged)
  redis.call('PEXPIRE', news, 60000)
end

-- A few at a time, since Redis serves nobody else meanwhile.
local step = 200
local expired = redis.call('ZRANGEBYSCORE', expiry, '-inf', now, 'LIMIT', 0, step)
for _, old in ipairs(expired) do
  redis.call('HINCRBY', sizes, '', 0 - size_of(old))
  redis.call('HDEL', sizes, old)
  redis.call('HDEL', inboxes, old)
  redis.call('ZREM', expiry, old)
  announce(old, '')
end
local count, total = redis.call('ZCARD', expiry), size_of('')

if operation == 'sweep' then
  return { count, total, #expired == step and 1 or 0 }
end

local header, record, size, expires, acknowledged = ARGV[5], ARGV[6], tonumber(ARGV[7]), ARGV[8], ARGV[9]
local max_inboxes, max_bytes = tonumber(ARGV[10]), tonumber(ARGV[11])
local current = redis.call('HGET', inboxes, id)
if string.sub(current or '', 1, 10) ~= header then
  return 'changed'
end
local growth = size - size_of(id)
if (not current and count >= max_inboxes) or (growth > 0 and total + growth > max_bytes) then
  return 'full'
end
redis.call('HSET', inboxes, id, record)
redis.call('HSET', sizes, id, size)
redis.call('HINCRBY', sizes, '', growth)
redis.call('ZADD', expiry, expires, id)
announce(id, acknowledged)

-- With no relay left to sweep, Redis erases all three together, a minute after the last inbox expires.
local life = expires - now + 60000
if redis.call('PTTL', inboxes) < life then
  local time = redis.call('TIME')
  local at = string.format('%.0f', time[1] * 1000 + life)
  for _, key in ipairs({ inboxes, sizes, expiry }) do
    redis.call('PEXPIREAT', key, at)
  end
end
return 'stored'
