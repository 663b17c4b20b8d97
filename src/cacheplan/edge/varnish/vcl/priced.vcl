# Refreshing by price, from `cacheplan varnish-config --policy`, for Varnish 7.0 or later.
#
# Include this before your own subroutines. They all still run. Two cases need a line in your
# vcl_backend_response:
#
#   call cacheplan_consider;   before each `return (deliver)`, so that we see your final settings
#   call cacheplan_restore;    as its first line, if it computes anything from beresp.ttl
#
# A copy falls due at the age min(longest age, budget / (1 + earlier hits / 2)), where its budget
# is price * size / weight. Your grace counts from that moment. To see the decisions, run
# `varnishlog -g raw -I VCL_Log:^cacheplan`.
#
# A copy under the policy is stored with these headers, which no client sees:
#
#   Cacheplan-TTL      the lifetime that it would have had without us
#   Cacheplan-Expiry   the lifetime that we gave it. With any other, we leave it alone
#   Cacheplan-Budget   its budget
#   Cacheplan-Size     its size, which a 304 does not repeat
#   Cacheplan-Age      the Age that it came with, if any, which no refresh can lower
#   Cacheplan-Grace    your grace, if the answer has a Vary
#
# A request that refreshes a copy says how in Cacheplan-Refresh: `background` or `wait`, after
# `early` if the copy would still serve without us; or `failed`, if it must not ask the origin.

import purge as cacheplan_purge;
import std;
@KEY@
# ---- Requests ----

sub vcl_recv {
    if (req.restarts > 0 && req.http.Cacheplan-Restart) {
        # Your vcl_recv has seen this request, and might rewrite it twice.
        unset req.http.Cacheplan-Restart;
        std.log("cacheplan: " + req.http.Cacheplan-Refresh);
        return (hash);
    }
    unset req.http.Cacheplan-Restart;
    unset req.http.Cacheplan-Refresh;
    unset req.http.Cacheplan-Next;
    unset req.http.Cacheplan-Limited;
    unset req.http.Cacheplan-Outlived;
}

sub vcl_hit {
    # Most hits end at this test. obj.hits counts this request too.
    if (obj.http.Cacheplan-Budget && (obj.ttl <= 0s ||
        obj.age * (obj.hits + 1) > std.duration(obj.http.Cacheplan-Budget, 0s) * 2 ||
        obj.age >= std.duration(obj.http.Cacheplan-TTL, 0s))) {
        call cacheplan_examine;
    }
}

sub cacheplan_examine {
    if (req.http.Cacheplan-Limited && obj.ttl <= 0s && obj.keep == 61.5s) {
        call cacheplan_revive;
    }
    # A request that has restarted for its refresh has had its turn. So has a soft purge of yours.
    if (req.http.Cacheplan-Refresh || req.restarts > 1 ||
        (req.method != "GET" && req.method != "HEAD")) {
        return;
    }
    if ("" + (obj.ttl + obj.age) + "s" == obj.http.Cacheplan-Expiry) {
        if (obj.ttl > 0s && obj.age >= std.duration(obj.http.Cacheplan-TTL, 0s)) {
            set req.http.Cacheplan-Outlived = obj.http.Cacheplan-TTL;
        }
        if (obj.http.Cacheplan-Grace) {
            call cacheplan_examine_variant;
        } else {
            call cacheplan_examine_copy;
        }
    } else if (obj.http.Cacheplan-Grace) {
        # You have soft-purged this variant, and only your own grace may serve it.
        if (obj.ttl + std.duration(obj.http.Cacheplan-Grace, 0s) < 0s) {
            call cacheplan_wait;
        }
    } else if (obj.ttl <= 0s && obj.keep == 61.5s) {
        call cacheplan_retry;
    }
}

sub cacheplan_examine_copy {
    if (obj.age < 1ms || (obj.age - std.duration(obj.http.Cacheplan-Age, 0s)) * (obj.hits + 1) <=
        std.duration(obj.http.Cacheplan-Budget, 0s) * 2) {
        return;
    }
    set req.http.Cacheplan-Overdue = "" + (obj.age - std.duration(obj.http.Cacheplan-Age, 0s) -
        std.duration(obj.http.Cacheplan-Budget, 0s) * 2 / (obj.hits + 1)) + "s";
    if (std.duration(req.http.Cacheplan-Overdue, 0s) < obj.grace &&
        (req.grace < 0s || std.duration(req.http.Cacheplan-Overdue, 0s) < req.grace)) {
        if (obj.ttl > 0s) {
            call cacheplan_refresh_behind;
        }
    } else if (obj.ttl > 0s) {
        if (obj.age < std.duration(obj.http.Cacheplan-TTL, 0s) + obj.grace) {
            set req.http.Cacheplan-Refresh = "early wait";
        }
        call cacheplan_expire;
        call cacheplan_wait;
    } else if (obj.age > std.duration(obj.http.Cacheplan-TTL, 0s) + obj.grace) {
        call cacheplan_wait;
    }
    unset req.http.Cacheplan-Overdue;
}

sub cacheplan_expire {
    # Varnish revalidates and replaces only an expired copy. It rounds a TTL, so this one ends a
    # little before now.
    if (obj.age < std.duration(obj.http.Cacheplan-TTL, 0s)) {
        # Should the refresh be slow or fail, the copy serves for as long as it would without us.
        # The odd keep marks the purge as ours.
        cacheplan_purge.soft(0s - 0.2ms - obj.age / 1000000,
            obj.grace + std.duration(obj.http.Cacheplan-TTL, 0s) - obj.age, 61.5s);
        if (req.grace >= 0s) {
            set req.http.Cacheplan-Limited = "yes";
        }
    } else {
        cacheplan_purge.soft(0s - 0.2ms - obj.age / 1000000, obj.grace, obj.keep + 1m);
    }
}

sub cacheplan_revive {
    # Your req.grace would end the old copy's service too soon. Its refresh has started or failed,
    # so it can have its own lifetime back, and your grace after that. Varnish would ignore a grace
    # that rounding made negative.
    cacheplan_purge.soft(std.duration(obj.http.Cacheplan-TTL, 0s) - obj.age,
        obj.grace + obj.grace / 1000000 + obj.age - std.duration(obj.http.Cacheplan-TTL, 0s),
        61.5s);
}

sub cacheplan_refresh_behind {
    set req.http.Cacheplan-Refresh = "background";
    if (obj.age < std.duration(obj.http.Cacheplan-TTL, 0s)) {
        set req.http.Cacheplan-Refresh = "early background";
    }
    call cacheplan_expire;
    call cacheplan_restart;
}

sub cacheplan_wait {
    if (!req.http.Cacheplan-Refresh) {
        set req.http.Cacheplan-Refresh = "wait";
    }
    set req.grace = 0s;
    call cacheplan_restart;
}

sub cacheplan_retry {
    # Our refresh is under way, or has failed. Until your own TTL ends, the origin is asked again
    # only when the count of hits reaches a power of two. The first moments are exempt, as another
    # request may have overtaken the one that expired the copy.
    if (obj.age < std.duration(obj.http.Cacheplan-TTL, 0s)) {
        set req.http.Cacheplan-Refresh = "early background";
        if (obj.ttl < 0s - 50ms - obj.age / 1000000 && 1073741824 % obj.hits != 0) {
            set req.http.Cacheplan-Refresh = "failed";
        }
    }
}

sub cacheplan_examine_variant {
    # Varnish cannot expire one variant alone. So a variant lives out its TTL, and tells the next
    # copy when that would fall due at the same rate of hits (by one step of Newton's method).
    if (obj.ttl > 0s) {
        return;
    }
    set req.http.Cacheplan-Next = "" + ((std.duration(obj.http.Cacheplan-Budget, 0s) +
        (obj.ttl + obj.age - std.duration(obj.http.Cacheplan-Age, 0s)) * (obj.hits - 1) / 2) /
        obj.hits) + "s";
    if (obj.age < std.duration(obj.http.Cacheplan-TTL, 0s)) {
        set req.http.Cacheplan-Refresh = "early background";
    }
    if (obj.ttl + std.duration(obj.http.Cacheplan-Grace, 0s) >= 0s) {
        return;
    }
    if (obj.age >
        std.duration(obj.http.Cacheplan-TTL, 0s) + std.duration(obj.http.Cacheplan-Grace, 0s)) {
        call cacheplan_wait;
    }
    # Without us, nobody would wait yet. Counting hits keeps the queue for a stalled origin short.
    if (obj.hits <= 8) {
        set req.http.Cacheplan-Refresh = "early wait";
        call cacheplan_wait;
    }
}

sub cacheplan_restart {
    unset req.http.Cacheplan-Overdue;
    set req.http.Cacheplan-Restart = "yes";
    return (restart);
}

sub cacheplan_fall_back {
    if (resp.status >= 500 && req.http.Cacheplan-Refresh == "early wait") {
        set req.http.Cacheplan-Refresh = "failed";
        set req.grace = 10y;
        call cacheplan_restart;
    }
}

sub vcl_synth {
    call cacheplan_fall_back;
}

sub vcl_deliver {
    call cacheplan_fall_back;
    if (resp.http.Cacheplan-Budget) {
        unset resp.http.Cacheplan-TTL;
        unset resp.http.Cacheplan-Expiry;
        unset resp.http.Cacheplan-Budget;
        unset resp.http.Cacheplan-Age;
        unset resp.http.Cacheplan-Grace;
    }
    unset resp.http.Cacheplan-Size;
    call cacheplan_keep_fresh;
}

@FRESHNESS@
@FETCHES@