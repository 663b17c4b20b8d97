# Varnish as it is installed, with a header that says how each request was served.

sub vcl_deliver {
    set resp.http.X-Served = "miss";
    if (obj.hits > 0 && obj.ttl > 0s) {
        set resp.http.X-Served = "hit";
    } else if (obj.hits > 0) {
        set resp.http.X-Served = "grace";
    }
}
