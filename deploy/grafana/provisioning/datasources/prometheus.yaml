apiVersion: 1
datasources:
  - name: Prometheus
    uid: prometheus
    type: prometheus
    access: proxy
    url: http://prometheus:9090
    isDefault: true
    jsonData:
      timeInterval: 5s # the scrape interval
  - name: sketchd history # the dashboards know it by this name
    uid: sketchd-history
    type: prometheus
    access: proxy
    url: http://sketchd:9747/prometheus # from another host, this needs server.auth: credentials, or none as in Compose
    jsonData:
      timeInterval: 1m # the length of the shortest panes
      manageAlerts: false
