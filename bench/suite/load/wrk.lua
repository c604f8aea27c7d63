-- Repeats one request, or with the arguments FILE_BYTES RANGE_BYTES asks for random ranges. Prints its totals.
-- There is no `response` function, because with one wrk copies every body and becomes the slower side.
-- luacheck: globals init request done
-- luacheck: read globals wrk

local DIFFERENT_RANGES = 16384

---@type string[]
local requests = {}
local turn = 0

---@param args string[]
function init(args)
  local file_bytes, range_bytes = tonumber(args[1]), tonumber(args[2])
  if not range_bytes then
    requests[1] = wrk.format()
    return
  end
  math.randomseed(1)
  for index = 1, DIFFERENT_RANGES do
    local first = math.random(0, file_bytes - range_bytes)
    local range = string.format("bytes=%d-%d", first, first + range_bytes - 1)
    requests[index] = wrk.format(nil, nil, { Range = range })
  end
end

---@return string
function request()
  turn = turn % #requests + 1
  return requests[turn]
end

---@param summary { requests: integer, bytes: integer, duration: integer, errors: table<string, integer> }
function done(summary)
  local errors = 0
  for _, count in pairs(summary.errors) do
    errors = errors + count
  end
  print(string.format("totals %d %d %d %d", summary.requests, summary.bytes, summary.duration, errors))
end
