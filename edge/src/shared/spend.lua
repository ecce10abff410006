-- One limiter is one sorted set. A key's score is the microsecond at which its debt is paid off.
local limiter, key = KEYS[1], ARGV[1]
local price, slack, max_keys = tonumber(ARGV[2]), tonumber(ARGV[3]), tonumber(ARGV[4])
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]

local debt = math.max((tonumber(redis.call('ZSCORE', limiter, key)) or 0) - now, 0)
if debt > slack then
  return { debt, debt - slack }
end
debt = debt + price
redis.call('ZADD', limiter, string.format('%.0f', now + debt), key)

-- Forgets two keys that owe nothing or, when full, the lightest debtor.
local paid = math.min(redis.call('ZCOUNT', limiter, '-inf', string.format('(%.0f', now)), 2)
local surplus = math.max(paid, redis.call('ZCARD', limiter) - max_keys)
if surplus > 0 then
  redis.call('ZPOPMIN', limiter, surplus)
end
local life = math.floor(debt / 1000) + 1000
if redis.call('PTTL', limiter) < life then
  redis.call('PEXPIRE', limiter, string.format('%.0f', life))
end
return { debt, 0 }
