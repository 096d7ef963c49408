-- Sends the bodies in a file, one to a line in hex, in turn. Prints a summary as JSON.
local requests, turn = {}, 0

function init(arguments)
  for line in io.lines(arguments[1]) do
    local body = line:gsub("..", function(pair) return string.char(tonumber(pair, 16)) end)
    requests[#requests + 1] = wrk.format("POST", nil, nil, body)
  end
end

function request()
  turn = turn % #requests + 1
  return requests[turn]
end

function done(summary, latency)
  local errors = summary.errors
  io.write(string.format('{"requests": %d, "seconds": %f, "bytes": %d, "failed": %d, "p99": %f}\n',
    summary.requests, summary.duration / 1e6, summary.bytes,
    errors.status + errors.connect + errors.timeout, latency:percentile(99) / 1e3))
end
